"""The random problems with groups, judged through a problem that has none.

At a point, a nonzero group pulls as a ridge would. A zero group holds as much as any L1 term whose
weights lie on its ellipsoid. So the point is optimal if and only if it is so for the best of those.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from . import stress
from .stress_cases import draw
from .stress_judge import Geometry, row_gradient


def draw_groups(seed):
    """A case, a label for each column, and each group's penalty."""
    case, rng = draw(seed), np.random.default_rng([seed, 2])
    p = case.X.shape[1]
    labels = np.unique(rng.integers(0, 1 + p // rng.choice([1, 3, 8]), p), return_inverse=True)[1]
    sizes, geometry = np.bincount(labels), Geometry(case)
    # In proportion to the pull of a group, or of the strongest, if the link were canonical.
    y = case.y[geometry.live]
    pull = (geometry.w * (y - np.average(y, weights=geometry.w))) @ geometry.X[:, 1:]
    pull = np.sqrt(np.bincount(labels, (pull / _scales(case)) ** 2) / sizes)
    if case.l1.any():  # those are in the link's units
        pull = np.bincount(labels, case.l1) / sizes * 10 ** rng.uniform(0, 1.5)
    pull = pull if rng.random() < 0.6 else np.full(len(sizes), pull.max())
    amounts = pull * 10 ** rng.uniform(-3, 0.3) * (rng.random(len(sizes)) > rng.choice([0, 0.3]))
    case = replace(case, l1=case.l1 * (rng.random() < 0.5))
    return case, labels, amounts.astype(case.dtype).astype(float)


def _scales(case):
    """What standardizing multiplies each coefficient by."""
    ones = np.ones_like(case.l1)
    return Geometry(replace(case, l1=ones)).l1[1:]


def equivalent(case, labels, amounts, coef, intercept, on_edge):
    """The case with L1 and L2 penalties in place of the groups."""
    scales, limit = _scales(case), (amounts * np.sqrt(np.bincount(labels)))[labels]
    radius = np.sqrt(np.bincount(labels, (scales * coef) ** 2))[labels]
    case = replace(case, l2=case.l2 + np.where(radius > 0, limit / (2 * radius), 0))
    held = (radius == 0) & (limit > 0)

    def lengths(pull):
        return np.sqrt(np.bincount(labels, (pull / scales) ** 2))[labels]

    def absorbed(pull):
        return np.where(held, pull * np.fmin(limit / lengths(pull), 1), 0)

    pull = _pull(Geometry(case), coef, intercept, on_edge, absorbed)
    shares = np.where(lengths(pull) > 0, pull / scales / lengths(pull), 0)
    return replace(case, l1=case.l1 + np.where(held, limit * shares + 1e-300, 0))


def _pull(geometry, coef, intercept, on_edge, absorbed):
    """The force on each coefficient that its L1 penalty, its bounds and rounding do not explain."""
    case, X, w = geometry.case, geometry.X, geometry.w
    theta, eps = np.r_[intercept, coef], np.finfo(case.dtype).eps
    slopes, fisher = (
        v[geometry.live] for v in row_gradient(case, case.X @ coef + intercept + case.offset)
    )
    walls = geometry.rows_on_edge(coef, intercept, eps) & on_edge
    outward = np.where((case.y[geometry.live] == 1) & (case.family == "binomial"), 1, -1)[walls]
    slopes, fisher, least = np.where(walls, 0, slopes), np.where(walls, 0, fisher), slopes[walls]
    gradient = (w * slopes) @ X + 2 * geometry.l2 * theta + geometry.l1 * np.sign(theta)
    corner = np.where(theta == 0, geometry.l1, 0)
    low = np.where(theta == geometry.upper, -np.inf, -corner)
    high = np.where(theta == geometry.lower, np.inf, corner)
    sizes = geometry._sizes(coef, intercept, geometry.center)
    rounding = 4 * eps * (w * (fisher * sizes + np.abs(slopes))) @ np.abs(X)
    pushes = X[walls].T * outward

    def excess(forces):
        total = gradient + pushes @ forces
        return total - np.clip(total, low - rounding, high + rounding)

    def unbalanced(forces):
        left = excess(forces)
        left[1:] -= np.sign(left[1:]) * absorbed(np.abs(left[1:]))
        return left / (geometry.norms + 1e-300)

    forces = np.nan_to_num(outward * w[walls] * least, posinf=0, neginf=0)
    if walls.any() and np.isfinite(unbalanced(forces)).all():
        exactly = dict.fromkeys(("xtol", "ftol"), 1e-15) | {"gtol": None, "x_scale": "jac"}
        forces = optimize.least_squares(
            unbalanced, forces + 1, bounds=(forces, np.inf), **exactly
        ).x
    return np.abs(excess(forces)[1:])


def run(seed):
    """What became of one problem, and a detail."""
    with np.errstate(all="ignore"):
        case, labels, amounts = draw_groups(seed)
    if case.backend == "jax":  # which would spend its time compiling
        case = replace(case, backend="numpy")
    judged = partial(equivalent, case, labels, amounts)
    outcome, detail = stress.verdict(case, judged, groups=labels, l1_group=dict(enumerate(amounts)))
    return outcome, f"{case}: {detail}"
