"""A multinomial fit as part of JAX's own program. It has no gradient.

As for a GLM, shapes and options are checked at once on stand-ins, and a member of a batch whose
values prove to be bad comes back as NaN.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...autodiff import on_device, pytree, traced
from ...autodiff.jobs import VERDICT, verdict_of
from ...autodiff.request import PENALTIES, Request
from ...backend import Array, Space, compute_context, library
from ...backend.autodiff import forbid_derivative, gradient_space
from ...backend.tracing import Arrays, declare_pytree, is_abstract, placeholder
from ...data.checks import per_row
from ...data.dataset import Data
from ...data.findings import emit_warnings
from ...data.new_rows import like
from ...families import Family, Multinomial
from ...fitting.layout import Layout
from ...fitting.pipeline import read_control
from ...fitting.rank import unrestrained
from ...fitting.setup import Setup
from ...operators.base import GRAM_LIMIT
from ...operators.dense import Dense
from ...operators.rows import Chunk
from ...results.optimum import Optimum
from ...solvers.objective import Point
from .optimum import Symmetric
from .parameters import estimates_of, given_start, start_of
from .posing import for_classes, is_penalized, shares_of, single_design
from .reading import read_classes, refuse_others
from .result import MultinomialFit
from .statistics import ClassStatistics

NO_GRADIENT = "a multinomial fit has no gradient; detach its arguments, or use stop_gradient"
_TRIALS = Family("poisson")  # by which the shared checks read y: as a number of trials, >= 0


def fit_traced(request: Request, arrays: Arrays) -> MultinomialFit:
    """`glmcore.fit`, when JAX hides some of the arrays."""
    refuse_others({"success": request.success, "dispersion": request.dispersion} | arrays)
    given: Arrays = dict.fromkeys(PENALTIES) | arrays | {"shape": None}
    space = gradient_space(given["X"], *given.values(), getattr(given["start"], "coef", None))
    if space is None or library(space.xp) != "jax":
        raise NotImplementedError(NO_GRADIENT)
    given = {name: forbid_derivative(x, NO_GRADIENT) for name, x in given.items()}
    request, given = traced.as_arrays(request, given, space)
    single = _rehearse(request, given)
    data, xp, (layout,) = single.data, space.xp, single.layouts
    family: Any = data.description.family
    hidden = any(is_abstract(given[name]) for name in ("l1", "l2", "l1_group"))
    reference = not hidden and not is_penalized(single.penalty).any()
    values = _values(given, data, space, layout)

    loose = unrestrained(single.penalty)[..., layout.first :]
    common = replace(request, family=_TRIALS), space, single.batch
    jobs = _Jobs(*common, single.penalty.matrix is not None, bool(loose.any()), family, reference)
    classes = len(family.classes)
    size = (classes - reference) * single.objective.size
    widths = {"theta": size, "coef": classes * layout.p, "intercept": classes}
    found = jobs.run("solve", values, widths | dict.fromkeys(VERDICT, 1))
    return MultinomialFit(
        coef=xp.reshape(found["coef"], (*found["coef"].shape[:-1], classes, layout.p)),
        intercept=found["intercept"],
        family=family,
        notes=(),
        _reference=reference,
        _description=data.description.without_penalties((*PENALTIES, "groups")),
        _statistics=jobs.carried(values | {"theta": found["theta"]}, size),
        **verdict_of(found),
    )


def _rehearse(request: Request, given: Arrays) -> Setup:
    """Run every check that can run before the values are known."""
    family: Any = request.family
    y, known = given["y"], {k: placeholder(x, traced.VALID.get(k, 0.0)) for k, x in given.items()}
    if is_abstract(y) and not _is_counts(y, given["X"]):
        if family.classes is None or any(isinstance(label, str) for label in family.classes):
            raise ValueError(
                "y is traced, so its classes cannot be counted; pass their numbers, as in "
                "Multinomial(classes=range(3)), or pass y as counts of shape (n, K)"
            )
        known["y"] = np.broadcast_to(family.classes[0], y.shape)
    options = replace(request.options, **{name: known[name] for name in PENALTIES})
    rows = {name: known[name] for name in ("weights", "freq_weights")}
    data = read_classes(known["X"], known["y"], family, options, **rows)
    width = data.columns[0].width
    if data.frame is not None or data.chunk is None or type(data.chunk.leading) is not Dense:
        raise NotImplementedError("a traced multinomial fit needs X as a dense array")
    if request.callback is not None or width == 0:
        raise NotImplementedError("a traced multinomial fit needs a column, and takes no callback")
    if (size := width * len(data.description.family.classes)) > GRAM_LIMIT:  # type: ignore[attr-defined]
        raise NotImplementedError(
            f"a traced fit forms the Gram matrix of all {size:,} coefficients, and the limit is "
            f"{GRAM_LIMIT:,}; fit outside jax.jit"
        )
    with compute_context(data.space):
        single = single_design(data)
        read_control(single, request.tol, request.max_iter)
    emit_warnings([], data.doubts)
    return single


def _is_counts(y: Array, X: Any) -> bool:
    return y.ndim == 2 and y.shape[1] > 1 and y.shape[0] == np.shape(X)[-2]


def _values(given: Arrays, data: Data, space: Space, layout: Layout) -> Arrays:
    """The arrays in the shapes that the checks gave them, with y as ``counts (..., K, n)``."""
    xp, y, chunk = space.xp, given["y"], data.in_memory("a trace")
    classes: Any = data.description.family.classes  # type: ignore[attr-defined]
    if not is_abstract(y):
        with compute_context(data.space):
            own = shares_of(chunk, len(classes)) if chunk.counts is None else chunk.counts
        counts = space.asarray(np.moveaxis(own, 0, -2))
    elif chunk.counts is not None:
        counts = space.asarray(y).T
    else:
        labels = xp.reshape(y, chunk.y.shape)[..., None, :]
        counts = space.asarray(labels == xp.asarray(classes)[:, None])
        counts = xp.where(xp.any(counts > 0, axis=-2, keepdims=True), counts, math.nan)
    trials = xp.where(xp.all(counts >= 0, axis=-2), xp.sum(counts, axis=-2), math.nan)
    values = {name: given[name] for name in PENALTIES} | {"counts": counts, "y": trials}
    values["X"] = given["X"] if is_abstract(given["X"]) else chunk.leading.array  # type: ignore[attr-defined]
    for name in ("weights", "freq_weights"):
        if (own := given[name]) is not None:
            shape = per_row(Space(), placeholder(own, 1.0), name, data.n).shape
            values[name] = like(
                space, own if is_abstract(own) else placeholder(own), np.empty(shape, bool)
            )
    values["weights"] = trials * values.get("weights", 1.0)
    if given["start"] is not None:
        start = start_of(given["start"], classes, layout, space, ())
        values["start"] = xp.reshape(start, (-1,))
    return values


@dataclass(frozen=True)
class _Jobs(on_device.OnDevice):
    family: Multinomial
    reference: bool

    def rank(self, name: str) -> int:
        return 2 if name == "counts" else super().rank(name)

    def statistics(self, optimum: Optimum, family: Any) -> ClassStatistics:
        return _Statistics(optimum, family)

    def _start(self, setup: Setup, given: Array) -> Callable[[Point], Array]:
        table = self.space.xp.reshape(given, (*given.shape[:-1], len(self.family.classes), -1))
        return partial(given_start, setup, table)

    def _found(self, setup: Setup, point: Point) -> Arrays:
        coef, intercept = estimates_of(setup, setup.penalty, point.theta)
        flat = self.space.xp.reshape(coef, (*coef.shape[:-2], -1))
        return {"theta": point.theta, "coef": flat, "intercept": intercept}

    def _checked(self, arrays: Arrays) -> tuple[Setup, Array]:
        single, valid = super()._checked(arrays)
        data, counts = single.data, self.space.xp.moveaxis(arrays["counts"], -2, 0)

        def counted(chunk: Chunk) -> Chunk:
            return chunk._replace(counts=counts, trials=chunk.y)

        model = replace(data.description, family=self.family)  # type: ignore[arg-type]
        data = replace(data.with_chunk(counted(data.in_memory("a trace"))), description=model)
        objective = replace(single.objective, rows=single.objective.rows.map(counted))
        return for_classes(replace(single, data=data, objective=objective), self.reference), valid

    def _optimum(self, arrays: Arrays) -> tuple[Optimum, Any]:
        setup, kind = self.posed(arrays), Optimum if self.reference else Symmetric
        return kind(setup, lambda: setup.penalty, arrays["theta"], self.space.full(math.nan, 1)), 0


class _Statistics(ClassStatistics, on_device.TracedStatistics):
    pass


def _flatten(fit: Any) -> tuple[Arrays, Any]:
    leaves, static = pytree.flatten(fit)
    return leaves, (static, fit._reference)


def _rebuild(static: Any, leaves: Sequence[Any]) -> MultinomialFit:
    plain = pytree.rebuild(static[0], leaves)
    return MultinomialFit(**vars(plain), _reference=static[1])


declare_pytree(MultinomialFit, _flatten, _rebuild)
