"""A `Fit` as a JAX pytree. Its estimates and its figures are leaves; its rows stay behind."""

import copy
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from ..backend import Array, Space
from ..backend.tracing import Arrays, declare_pytree, is_staged
from ..data.description import Description, Predictor
from ..families import Family
from ..results.errors.covariance import Covariance
from ..results.fit import Fit
from ..results.statistics import Figures
from ..results.storage.records import reduce

ESTIMATES = ("coef", "intercept", "converged", "n_iter", "optimality")
NUMBERS = ("n_obs", "df_model", "deviance", "null_deviance", "log_likelihood", "dispersion")
FLAGS = ("has_l1", "has_l2")
FIGURES = NUMBERS + FLAGS


class Carried:
    """The statistics of a fit that JAX made or rebuilt: one number a member for each figure."""

    covariance, too_wide, aliased, overdispersion = None, False, (), math.nan

    def __init__(
        self,
        figures: Callable[[Sequence[str]], Arrays],
        traced_covariance: Callable[[str], Covariance] | None = None,
    ) -> None:
        # A covariance, by its kind, is to be had only inside the transformation that made the fit.
        self.figures, self.traced_covariance = figures, traced_covariance

    def __getattr__(self, name: str) -> Any:
        if name not in FIGURES:
            raise AttributeError(name)
        value = self.figures([name])[name]
        return value if name in NUMBERS else not is_staged(value) and bool((value > 0).any())

    @property
    def optimum(self) -> Any:
        raise ValueError(
            "this needs the training rows, which a fit does not keep under or after a JAX "
            "transformation; outside it, call glmcore.fit again with start=fit"
        )

    def frozen(self) -> Figures:
        return Figures(**{name: getattr(self, name) for name in FIGURES}, covariance=None)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce("figures", self.frozen())


def figures_of(statistics: Any, like: Array, names: Sequence[str]) -> Arrays:
    """The named figures, each with the shape and dtype of ``like``."""
    space = Space.of(like)
    return {
        name: space.asarray(getattr(statistics, name)) + space.zeros(*like.shape) for name in names
    }


@dataclass(frozen=True)
class _Static:
    """What fits must share if JAX is to stack them or reuse a program: not their penalties."""

    family: Family
    predictors: tuple[Predictor, ...]
    classes: Any
    estimates_shape: bool
    description: Description = field(compare=False)


def flatten(fit: Fit) -> tuple[Arrays, Any]:
    leaves, statistics = {name: getattr(fit, name) for name in ESTIMATES}, fit._statistics
    shape = getattr(fit.family.distribution, "shape", None)
    if isinstance(statistics, Carried):
        leaves |= statistics.figures(FIGURES)
    else:
        known = not is_staged(fit.converged)
        with nullcontext() if known else sys.modules["jax"].ensure_compile_time_eval():
            leaves |= figures_of(statistics, fit.optimality, FIGURES)
            if fit._estimates_shape and isinstance(shape, float):
                shape = Space.of(fit.coef).full(shape, 1)
    family, model = fit.family, fit._description
    is_leaf = fit._estimates_shape or not isinstance(shape, float | None)
    if is_leaf:
        leaves["shape"], family = shape, _with_shape(family, None)
    predictors = tuple(replace(predictor, penalty=()) for predictor in model.predictors)
    # A program that is reused would hand on another fit's names, so only what predicts is kept.
    shifts = {name: getattr(model, name) for name in ("offset", "exposure")}
    asked = family if fit._estimates_shape or not is_leaf else _with_shape(family, 1.0)
    model = Description(
        asked, predictors, classes=model.classes, dispersion=model.dispersion, **shifts
    )
    return leaves, _Static(family, predictors, model.classes, fit._estimates_shape, model)


def rebuild(static: _Static, leaves: Sequence[Any]) -> Fit:
    """JAX passes placeholders of any type for the leaves, so nothing here may look at them."""
    named = dict(zip((*ESTIMATES, *FIGURES, "shape"), leaves))
    return Fit(
        **{name: named[name] for name in ESTIMATES},
        family=_with_shape(static.family, named["shape"]) if "shape" in named else static.family,
        notes=(),
        _description=static.description,
        _statistics=Carried(lambda names: {name: named[name] for name in names}),
    )


def _with_shape(family: Family, shape: Any) -> Family:
    """`Family.with_shape`, without its checks."""
    distribution = copy.copy(family.distribution)
    object.__setattr__(distribution, "shape", shape)
    return replace(family, distribution=distribution)


declare_pytree(Fit, flatten, rebuild)
