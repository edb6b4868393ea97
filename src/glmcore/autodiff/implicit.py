"""Gradients through a fit, by implicit differentiation.

At the optimum the objective's gradient in the free parameters is zero, and it stays zero when
the inputs move a little. So ``H d theta + d gradient = 0``, where H is the exact Hessian and
``d gradient`` is the change with theta held still. The solver runs on constants. Autodiff sees
only one evaluation of that gradient, so no iteration is recorded.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..backend import Array, Space, compute_context, concat_last
from ..backend.autodiff import carries_gradient, implicit, stop_gradient
from ..backend.segments import group_totals
from ..backend.tracing import Arrays, placeholder
from ..data.checks import per_row
from ..data.new_rows import like
from ..families import Family
from ..families.base import Loss
from ..fitting.layout import Layout, through_bases
from ..fitting.penalties import standardized
from ..fitting.setup import Setup
from ..operators import as_operator
from ..operators.basis import Basis
from ..operators.dense import Dense
from ..operators.design import WithIntercept
from ..operators.differentiable import checkable, differentiable_operator, moved
from ..results.fit import Fit
from ..results.optimum import Optimum
from ..solvers.penalty import Penalty
from .request import PENALTIES, ROWS, Request
from .sensitivity import inverse_hessian

_IN_ROW_SUMS = {"X", *ROWS, "shape", "theta"}


def fit_with_torch(request: Request, given: Arrays, space: Space, quiet: bool) -> Fit:
    """`glmcore.fit`, when some of the arrays are tensors that carry gradients."""
    # An optimizer updates its parameters in place, so the fit keeps copies of the small ones.
    constants = {
        name: 1 * stop_gradient(x) if carries_gradient(x) and name != "X" else stop_gradient(x)
        for name, x in given.items()
    }
    constants["X"] = moved(as_operator(checkable(given["X"]), space), space)
    fit = request.fit(constants, quiet)
    optimum = fit._statistics.optimum
    if fit.classes is not None and carries_gradient(given["y"]):
        raise ValueError(f"y holds the labels {fit.classes}, which have no gradient; use 0 and 1")
    inverse, xp = cache(lambda: solver_at(optimum)), space.xp

    def solve(_: Arrays, b: Array) -> Array:
        asked = xp.any(b != 0, axis=-1)
        if bool(xp.any(asked & ~fit.converged)):
            raise RuntimeError(
                "the fit did not converge, so it has no gradient; its notes say what to try"
            )
        with compute_context(space):
            optimum.check_unchanged()
            x = xp.where(asked[..., None], inverse()(b), 0.0)
        if bool(xp.any(xp.isnan(x) & xp.all(xp.isfinite(b), axis=-1, keepdims=True))):
            raise RuntimeError(
                "the nonzero coefficients' columns are collinear, or nearly, so the optimum is "
                "not unique and has no gradient; add an l2 penalty or remove those columns. Or "
                "the optimum is on the edge of the link's domain, where none is computed"
            )
        return x

    values = shaped(given, optimum.setup, space) | describe(optimum)
    return attach(fit, Conditions.of(request, optimum.setup, space), values, solve)


def solver_at(optimum: Optimum) -> Callable[[Array], Array]:
    """The inverse Hessian in the parameters of `describe`: T H^-1 T', if there is a basis."""
    setup, penalty = optimum.setup, optimum.penalty
    solve = inverse_hessian(
        setup.objective, penalty, optimum.theta, optimum.estimated, optimum.index
    )
    return lambda b: setup.to_plain(solve(through_bases(setup.layouts, Basis.pull_back, b)))


def shaped(given: Arrays, setup: Setup, space: Space) -> Arrays:
    """The caller's arrays in the shapes that the checks gave them, with their gradients."""
    chunk, values, n = setup.data.in_memory("a gradient"), {"X": given["X"]}, setup.data.n
    rows = dict(zip(ROWS, (chunk.y, chunk.weights, chunk.copies, chunk.offset)))
    if chunk.copies is not None:  # the chunk has only the product of the two kinds
        own = placeholder(stop_gradient(given["weights"]), 1.0)
        rows["weights"] = None if own is None else per_row(setup.data.space, own, "weights", n)
    for name in (*ROWS, *PENALTIES, "shape"):
        value, checked = given[name], rows.get(name)
        if not carries_gradient(value):
            value = value.toarray() if hasattr(value, "toarray") else value
            values[name] = value if checked is None else checked
        else:
            values[name] = space.asarray(value) if checked is None else like(space, value, checked)
    return values


def describe(optimum: Optimum) -> Arrays:
    """What differentiation must know of an optimum, as floating arrays ``(..., k)``."""
    setup, space, theta = optimum.setup, optimum.space, optimum.theta
    xp, layout, (lower, upper) = space.xp, setup.layouts[0], optimum.penalty.bounds
    side = xp.where(theta == lower, -1.0, xp.astype(theta == upper, space.dtype))
    return {
        "theta": setup.to_plain(theta),
        "has_basis": space.full(float(setup.has_basis), 1),
        "free": xp.astype(optimum.estimated, space.dtype),
        "side": side if setup.dropped is None else xp.where(setup.dropped, 0.0, side),
        "center": space.zeros(layout.p) if layout.center is None else layout.center,
        "scale": setup.scale,
    }


@dataclass(frozen=True)
class Conditions:
    """The optimality conditions of one model, as a function of its arrays."""

    loss: Loss
    first: int  # the position of the first coefficient: 1 after an intercept, or 0
    p: int
    l2_is_matrix: bool
    standardize: bool
    space: Space
    leaders: tuple[int, ...] | None  # the first coefficient of each one's group, if there are any

    @classmethod
    def of(cls, request: Request, setup: Setup, space: Space) -> "Conditions":
        layout, is_matrix = setup.layouts[0], setup.penalty.matrix is not None
        standardize = bool(request.options.standardize)
        loss, leaders = setup.objective.loss, request.options.groups
        return cls(loss, layout.first, layout.p, is_matrix, standardize, space, leaders)

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + self.p)

    def gradient(self, values: Arrays, moving: set[str]) -> Array:
        """The objective's gradient in theta, less any terms that the ``moving`` arrays miss."""
        with compute_context(self.space):
            of_penalty = self._of_penalty(values, moving)
            return of_penalty + self._of_loss(values) if moving & _IN_ROW_SUMS else of_penalty

    def _of_loss(self, values: Arrays) -> Array:
        space, xp, theta, loss = self.space, self.space.xp, values["theta"], self.loss
        X = differentiable_operator(values["X"], space)
        # Any centre gives the same model, so the one that the solver used counts as a constant.
        design = WithIntercept(X, values["center"]) if self.first else X
        eta = design.matvec(theta[..., : self.part.stop]) + self._get(values, "offset", 0.0)
        if values["shape"] is not None:
            loss = loss.with_shape(space.asarray(values["shape"]))  # type: ignore[attr-defined]

        # The family's formulas give the derivative in eta, so autodiff holds eta still in them.
        still, alpha = stop_gradient(eta), stop_gradient(theta[..., self.part.stop :])
        terms = loss.evaluate(self._response(values), [still, alpha])
        slopes = []
        for gradient, (hessian, *_) in zip(terms.gradient, terms.hessian):
            sane = xp.isfinite(gradient + hessian)  # a row of weight zero may be out of the domain
            gradient, hessian = (xp.where(sane, v, 0.0) for v in (gradient, hessian))
            slope = gradient + stop_gradient(hessian) * (eta - still)
            slopes.append(self._weights(values) * slope)
        of_alpha = [xp.sum(slope, axis=-1, keepdims=True) for slope in slopes[1:]]
        return concat_last([design.rmatvec(slopes[0]), *of_alpha])

    def _response(self, values: Arrays) -> Array:
        xp, y = self.space.xp, self.space.asarray(values["y"])
        # At zero, the derivative in y is the one from inside the support.
        return xp.where(y == 0, y + math.sqrt(self.space.tiny), y) if carries_gradient(y) else y

    def _of_penalty(self, values: Arrays, moving: set[str]) -> Array:
        space, xp, theta = self.space, self.space.xp, values["theta"]
        coef, l2 = theta[..., self.part], self._get(values, "l2", 0.0)
        l2, matrix = (None, (l2 + l2.mT) / 2) if self.l2_is_matrix else (l2, None)
        penalty = Penalty(self._get(values, "l1", 0.0), l2, matrix)
        scale = self._scale(values, moving) if self.standardize else None
        penalty = penalty if scale is None else standardized(penalty, scale)
        gradient = penalty.add_ridge(penalty.l1 * xp.sign(coef), coef)
        if self.leaders is not None:
            slope = self._slope_of_groups(coef, 1.0 if scale is None else scale)
            gradient = gradient + self._get(values, "l1_group", 0.0) * slope
        after = theta.shape[-1] - self.part.stop
        return concat_last([space.zeros(self.first), gradient, space.zeros(after)])

    def _slope_of_groups(self, coef: Array, scale: Array | float) -> Array:
        """For a unit of l1_group. A zero group is not free, so it only has to stay finite."""
        space, xp, leaders = self.space, self.space.xp, np.array(self.leaders)
        squares = group_totals(space.indices(leaders), (scale * coef) ** 2, self.p)
        sizes = space.asarray(np.bincount(leaders)[leaders])
        return scale**2 * coef * xp.sqrt(sizes / xp.where(squares > 0, squares, 1.0))

    def _scale(self, values: Arrays, moving: set[str]) -> Array:
        """The columns' standard deviations, to first order in X and the weights."""
        space, xp, scale = self.space, self.space.xp, values["scale"][..., self.part]
        if not moving & {"X", "weights", "freq_weights"}:
            return scale
        X = differentiable_operator(values["X"], space)
        weights = self._weights(values) + space.zeros(X.shape[-2])
        weights = weights / xp.sum(weights, axis=-1, keepdims=True)
        if isinstance(X, Dense):  # a mean far from zero would cancel
            middle = xp.mean(stop_gradient(X.array), axis=-2, keepdims=True)
            X = Dense(X.array - middle, space)
        variance = X.squares(weights) - X.rmatvec(weights) ** 2
        # A constant column has the scale 0, where the root has no derivative.
        slope = 1 / xp.where(scale > 0, 2 * scale, math.inf)
        return scale + slope * (variance - stop_gradient(variance))

    def _weights(self, values: Arrays) -> Array:
        return self._get(values, "weights", 1.0) * self._get(values, "freq_weights", 1.0)

    def _get(self, values: Arrays, name: str, absent: float) -> Array:
        return self.space.asarray(absent if values[name] is None else values[name])

    def on_bounds(self, values: Arrays) -> Array:
        """theta, in which a coefficient that rests on a bound moves with that bound."""
        xp, theta = self.space.xp, values["theta"]
        coef, side = theta[..., self.part], values["side"][..., self.part]
        for name, way in (("lower", -1), ("upper", 1)):
            if carries_gradient(values[name]):
                coef = xp.where(side == way, values[name], coef)
        return concat_last([theta[..., : self.first], coef, theta[..., self.part.stop :]])


def attach(
    fit: Fit, conditions: Conditions, values: Arrays, solve: Callable[[Arrays, Array], Array]
) -> Fit:
    """``fit`` with the estimates ``values["theta"]``, which carry the gradients of ``values``."""
    space, xp, theta = conditions.space, conditions.space.xp, conditions.on_bounds(values)
    # A member that failed has NaN here, which must not spoil the gradients of the others.
    finite = {
        name: xp.where(xp.isnan(values[name]), 1.0, values[name]) for name in ("center", "scale")
    }
    values = values | finite | {"theta": xp.where(xp.isnan(theta), 0.0, theta)}
    theta = theta + implicit(conditions.gradient, solve, values, tuple(theta.shape), space)
    center = values["center"] if conditions.first else None
    coef, intercept = Layout(0, conditions.p, center).split(theta)
    if center is None:
        intercept = intercept + 0 * theta[..., 0]  # a gradient of zero, where there was none
    family: Family = fit.family
    if fit._estimates_shape:
        alpha = theta[..., -1:]
        shape = xp.where(alpha == 0, math.inf, 1 / xp.where(alpha == 0, 1.0, alpha))
        family = family.with_shape(shape)
    return replace(fit, coef=coef, intercept=intercept, family=family)
