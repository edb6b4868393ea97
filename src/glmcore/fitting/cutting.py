"""A linear program with too many constraints to write down: the method of cutting planes.

Few constraints decide the answer. So it is solved with none, and again with those that the last
answer broke, until it breaks none.
"""

from collections.abc import Callable

import numpy as np

LEVEL = 1e-9  # among numbers of size 1, less than this is the program's rounding
_TIGHT = {"primal_feasibility_tolerance": LEVEL / 10, "dual_feasibility_tolerance": LEVEL / 10}


def best_direction(
    wish: np.ndarray,
    box: np.ndarray,
    objections: Callable[[np.ndarray], np.ndarray],
    least: float,
    rounds: int,
    slack: float = 0.0,
) -> np.ndarray:
    """The d in ``box (k, 2)`` with the largest ``wish . d`` for which every ``a . d <= slack``.

    ``objections(d)`` gives some rows a to add, and none if d breaks no constraint. The result is
    zero if no d gains more than ``least``, or if so many ``rounds`` do not settle it.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    d, cuts = np.select([wish > 0, wish < 0], [box[:, 1], box[:, 0]]), np.zeros((0, len(box)))
    for _ in range(rounds):
        if wish @ d <= least:
            break
        if not len(new := objections(d)):
            return d
        cuts = np.r_[cuts, new]
        found = linprog(-wish, cuts, np.full(len(cuts), slack), bounds=box, options=_TIGHT)
        if not found.success:
            break
        d = np.where(abs(found.x) > LEVEL, found.x, 0.0)
    return np.zeros(len(box))
