"""A linear program with too many constraints to write down: the method of cutting planes.

Few constraints decide the answer. So it is solved with none, and again with those that the last
answer broke, until it breaks none.
"""

from collections.abc import Callable

import numpy as np

LP_ROUNDING = 1e-9  # among numbers of size 1, less than this is the program's rounding


def best_direction(
    gains: np.ndarray,
    box: np.ndarray,
    violated: Callable[[np.ndarray], np.ndarray],
    least: float,
    rounds: int,
    slack: float = 0.0,
) -> np.ndarray:
    """Return the d in ``box (k, 2)`` with the largest ``gains . d`` and every ``a . d <= slack``.

    ``violated(d)`` returns some rows a that d breaks, or none if it breaks none. The result is
    zero if no d gains more than ``least``, or if so many ``rounds`` do not settle it.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    options = {f"{kind}_feasibility_tolerance": LP_ROUNDING / 10 for kind in ("primal", "dual")}
    d, cuts = np.select([gains > 0, gains < 0], [box[:, 1], box[:, 0]]), np.zeros((0, len(box)))
    for _ in range(rounds):
        if gains @ d <= least:
            break
        if not len(new := violated(d)):
            return d
        cuts = np.r_[cuts, new]
        found = linprog(-gains, cuts, np.full(len(cuts), slack), bounds=box, options=options)
        if not found.success:
            break
        d = np.where(abs(found.x) > LP_ROUNDING, found.x, 0.0)
    return np.zeros(len(box))
