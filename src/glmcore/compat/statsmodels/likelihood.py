"""What the models share: their data, and their likelihood as a function of ``params``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from ...backend import Array, Space, WithSettings, compute_context, concat_last, scalar, to_numpy
from ...backend.linalg import dot
from ...data.checks import check_matrix, first_where, not_negative, numbers_in, per_row
from ...data.columns import Columns
from ...data.dataset import Data
from ...data.description import Source, estimates_shape
from ...data.findings import emit_warnings
from ...data.new_rows import choose_shifts, linear_predictor, shift_of
from ...data.options import Options
from ...data.reading import read
from ...families import Family, Terms
from ...fitting.pipeline import set_up_glm, solve_glm
from ...fitting.setup import Setup
from ...operators.base import Operator
from ...operators.dense import densify
from ...operators.rows import Chunk
from ...results.fitted import Mean
from ...results.reports.averages import mean_of
from ...solvers.objective import Objective
from ...solvers.solution import Solution
from ...solvers.stopping import Control
from . import arrays
from .wording import their_names

Evaluated = tuple[Operator, Array]  # a design, and its predictor


class Likelihood(WithSettings):
    """A model and its data. A subclass gives ``_family``, and may override `_quadratic`."""

    _family: Family
    _doubts: tuple[str, ...] = ()  # about its formula, as `from_formula` announced them
    _weights: Mapping[str, Any] = MappingProxyType({})  # of the rows, by their arguments' names

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        exog_infl: Any = None,
        missing: str = "none",
        check_rank: bool = True,
        hasconst: bool | None = None,
    ) -> None:
        given = {"exog": exog, "endog": endog, "offset": offset, "exposure": exposure}
        given |= {"exog_infl": exog_infl, **self._weights}
        self._index = arrays.shared_index(given)
        self._frame_names = [arrays.column_names(X) for X in (exog, exog_infl)]
        held = {
            name: (arrays.as_matrix if "exog" in name else arrays.unlabelled)(value, name)
            for name, value in given.items()
        }
        self._kept = arrays.complete_rows(held, missing)
        self._n_given = held["endog"].shape[0] if self._kept is not None else None
        if self._kept is not None:
            held = {name: arrays.take_rows(value, self._kept) for name, value in held.items()}
            self._index = None if self._index is None else self._index[self._kept]
        self._given, self._check_rank = held, check_rank

        chunk = self._chunk
        self.endog, self.exog = chunk.y, held["exog"]
        if offset is not None:
            self.offset = held["offset"]
        if exposure is not None:  # statsmodels keeps the logarithm under this name
            self.exposure = self._shift(None, held["exposure"], self._data.space, self._data.n)
        self.endog_names = (arrays.column_names(endog) or [getattr(endog, "name", "") or "y"])[0]
        self.exog_names = self._name_columns(0) + ["alpha"] * estimates_shape(self._family)
        self.k_extra = int(estimates_shape(self._family))
        self.k_constant = int(self._constants[0] is not None if hasconst is None else hasconst)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_data", "_problem")}

    @property
    def _anchor(self) -> Array:
        return vars(self).get("endog")

    def loglike(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The log-likelihood at ``params (k,)``."""
        return scalar(self._data.space.xp.sum(self.loglikeobs(params, *args, **kwargs)))

    def loglikeobs(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Each row's share of `loglike`, ``(n,)``."""
        space, params = self._data.space, self._read_params(params)
        with compute_context(space):
            share = dot(space.asarray(params), self._ridge(params, args, kwargs)) / 2
            values = self._normalizer(self.endog) - self._terms(params).loss
            return values - share / self._data.n

    def score(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The gradient of `loglike`, ``(k,)``."""
        params = self._read_params(params)
        with compute_context(self._data.space):
            gradient = self._problem.evaluate(self._theta(params)).gradient
            return -self._reordered(gradient) - self._ridge(params, args, kwargs)

    def score_obs(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """Each row's share of `score`, ``(n, k)``."""
        space, params = self._data.space, self._read_params(params)
        with compute_context(space):
            gradients = self._terms(params).gradient
            blocks = [
                densify(X).array * gradient[:, None]
                for X, gradient in zip(self._chunk.designs, gradients)
            ]
            blocks += [gradient[:, None] for gradient in gradients[len(blocks) :]]
            ridge = self._ridge(params, args, kwargs)
            return -self._reordered(concat_last(blocks)) - ridge / self._data.n

    def hessian(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The second derivatives of `loglike`, ``(k, k)``."""
        space, quadratic = self._data.space, self._quadratic(*args, **kwargs)
        with compute_context(space):
            gram = self._problem.gram(self._theta(self._read_params(params)), space.zeros(1) == 0)
            gram = self._reordered(self._reordered(gram).mT)
            return -gram if quadratic is None else -gram - 2 * space.asarray(quadratic)

    # What a subclass may change.

    def _quadratic(self) -> np.ndarray | None:
        """The symmetric Q ``(k, k)`` for which ``params' Q params`` is taken off `loglike`.

        It receives whatever follows ``params`` in a call of `loglike`, and a fit's ``fargs``.
        """
        return None

    def _normalizer(self, y: Array) -> Array:
        """log p(y) plus the loss, which depends on y alone."""
        return 0 * y

    @property
    def _copies(self) -> int:
        """How many predictors use each design, one after another in ``params``."""
        return 1

    @property
    def _names(self) -> list[Any]:
        """One for each parameter."""
        return self.exog_names

    def _flat(self, values: np.ndarray) -> np.ndarray:
        """One number a parameter, from the shape in which a result shows them."""
        return values

    def _means(self, logarithm: bool) -> dict[str, Mean]:
        """What has marginal effects: the mean or its logarithm, by name if there are several."""
        link = self._family.link
        return {"": partial(mean_of, link.log_mean if logarithm else link.mean)}

    def _read(self, X: Any, y: Any, options: list[Options], **more: Any) -> Data:
        return read(X, y, self._family, options, **more)

    def _loss(self, params: np.ndarray, *args: Any) -> float:
        """What a fit minimizes, without its L1 penalty."""
        return -float(self.loglike(params, *args))

    def _set_up(self, data: Data) -> Setup:
        return set_up_glm(data)

    def _solve(
        self, setup: Setup, control: Control, start: Array | None
    ) -> tuple[Setup, Solution, list[Warning]]:
        return solve_glm(setup, self._family, control, None if start is None else lambda _: start)

    def _predictors(
        self, params: Any, exog: Any, which: str, offset: Any = None, exposure: Any = None
    ) -> list[Evaluated]:
        """What the prediction ``which`` depends on."""
        return [self._linear(params, exog, offset, exposure)]

    def _value(
        self, which: str, etas: Sequence[Array], alpha: float, y_values: Any = None
    ) -> Array:
        """A prediction from its predictors, and from the last parameter if that is a shape."""
        raise NotImplementedError

    def _slope(self, which: str, etas: Sequence[Array], k: int) -> Array | None:
        """The derivative of `_value` in predictor k, where a difference would lose its digits."""
        if which == "linear":
            return 1 + 0 * etas[0]
        return self._family.link.derivative(etas[0]) if which == "mean" and len(etas) == 1 else None

    def _predict(
        self, params: Any, exog: Any, which: str, y_values: Any = None, **rows: Any
    ) -> Array:
        etas = [eta for _, eta in self._predictors(params, exog, which, **rows)]
        with compute_context(Space.of(etas[0])):
            return self._value(which, etas, self._read_params(params)[-1], y_values)

    @property
    def _n_rows(self) -> float:
        """With each row as often as it occurs."""
        copies = self._chunk.copies
        return float(self._data.n if copies is None else self._data.space.xp.sum(copies))

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """For each design, the positions of its coefficients in ``params``."""
        return [np.arange(self._chunk.designs[0].shape[-1])]

    # The data and the parameters in the library's terms.

    @cached_property
    def _data(self) -> Data:
        X, y, offset, exposure, Z, *_ = self._given.values()
        with their_names():
            options = [Options(False)] * (1 if Z is None else 2)
            data = self._read(X, y, options, offset=offset, Z=Z)
            if data.batch:
                raise ValueError(f"X and y make a batch {data.batch}; use glmcore.fit for batches")
            chunk = data.in_memory("this model")
            with compute_context(data.space):
                for name, design, names in zip("XZ", chunk.designs, self._frame_names):
                    check_matrix(design, design.rmatvec(chunk.prior()), name, names)
        chunk = chunk._replace(offset=self._shift(chunk.offset, exposure, data.space, data.n))
        return data.with_chunk(chunk)

    @property
    def _chunk(self) -> Chunk:
        return self._data.in_memory("this model")

    @cached_property
    def _constants(self) -> list[tuple[int, float] | None]:
        return [arrays.find_constant(X) for X in self._chunk.designs]

    @cached_property
    def _problem(self) -> Objective:
        """The loss in the caller's own columns, whose theta is ``params`` in the designs' order."""
        with compute_context(self._data.space):
            return self._set_up(self._data).objective

    @cached_property
    def _order(self) -> np.ndarray:
        order = np.concatenate(self._places)
        return np.r_[order, len(order) : len(self.exog_names)]

    def _dense_exog(self) -> np.ndarray:
        X = self._chunk.designs[0]
        return to_numpy(densify(X).array).astype(float)

    def _theta(self, params: np.ndarray) -> Array:
        return self._data.space.asarray(params[self._order])

    def _reordered(self, values: Array) -> Array:
        space = self._data.space
        return space.xp.take(values, space.indices(np.argsort(self._order)), axis=-1)

    def _terms(self, params: np.ndarray) -> Terms:
        theta = self._theta(params)
        etas = self._chunk.predictors(theta)
        if estimates_shape(self._family):
            etas.append(theta[-1:] + 0 * self.endog)
        return self._problem.loss.evaluate(self.endog, etas)

    def _ridge(self, params: np.ndarray, args: Any, kwargs: Any) -> Array:
        quadratic = self._quadratic(*args, **kwargs)
        return self._data.space.asarray(0 * params if quadratic is None else 2 * quadratic @ params)

    def _read_params(self, params: Any, name: str = "params") -> np.ndarray:
        self._check_order(params, name)
        params = self._one_each(self._flat(numbers_in(Space(), params, name)), name)
        if estimates_shape(self._family) and params[-1] < 0:
            raise ValueError(f"{name}[-1] is {params[-1]:g}, but the shape alpha must be >= 0")
        return params

    def _read_alpha(self, alpha: Any) -> np.ndarray:
        """An L1 weight for each parameter. A single number is for all of them but a shape."""
        self._check_order(alpha, "alpha")
        weights = not_negative(numbers_in(Space(), alpha, "alpha"), "alpha")
        if weights.size == 1:
            weights = np.full(len(self._names), weights.item())
            weights[len(weights) - estimates_shape(self._family) :] = 0
        return self._flat(weights)

    def _check_order(self, values: Any, name: str) -> None:
        """Values are taken by position, so the parameters' own names must not say otherwise."""
        labels, names = list(values.index) if arrays.is_pandas(values) else [], self.exog_names
        if labels != names and set(labels) == set(names):
            raise ValueError(
                f"{name} is labelled {labels[:8]}, but the parameters are {names[:8]}; "
                f"pass {name}[model.exog_names]"
            )

    def _one_each(self, values: np.ndarray, name: str) -> np.ndarray:
        if values.shape != (len(self._names),):
            raise ValueError(
                f"{name} has shape {values.shape}, but needs one number for each of the "
                f"{len(self._names)} parameters, in the order of exog_names"
            )
        return values

    def _name_columns(self, k: int) -> list[Any]:
        constant, p = self._constants[k], self._chunk.designs[k].shape[-1]
        names = [f"x{j + 1}" for j in range(p - (constant is not None))]
        if constant is not None:
            names.insert(constant[0], "const")
        return list(self._frame_names[k] or names)

    @staticmethod
    def _shift(offset: Array | None, exposure: Any, space: Space, n: int) -> Array | None:
        """``offset + log(exposure)``."""
        if exposure is None:
            return offset
        exposure = per_row(space, exposure, "exposure", n)
        if bool(space.xp.any(exposure <= 0)):
            where = first_where(exposure <= 0, exposure, "exposure")
            raise ValueError(f"{where}, but must be positive; drop that row")
        return space.xp.log(exposure) + (0.0 if offset is None else offset)

    def _linear(
        self, params: Any, exog: Any, offset: Any = None, exposure: Any = None, k: int = 0
    ) -> Evaluated:
        """Design k and its predictor. The training offset goes with the training rows."""
        name, places, X = ("exog", "exog_infl")[k], self._places[k], self._chunk.designs[k]
        coef, columns = self._read_params(params)[places], Columns(len(places))
        with their_names(X=name):
            if exog is not None:
                rows, _ = arrays.new_rows(exog, self._frame_names[k], len(places), name)
                X, _ = columns.read(rows, self._data.space, name)
                if k == 0:
                    emit_warnings([], self._forgotten(offset=offset, exposure=exposure))
            elif k == 0:
                offset = self._given["offset"] if offset is None else offset
                exposure = self._given["exposure"] if exposure is None else exposure
            eta = linear_predictor(X, columns, coef, np.zeros(()), name)
            eta = eta + shift_of(X.space, X.shape[-2], offset, None)
            return X, self._shift(eta, exposure, X.space, X.shape[-2])

    def _forgotten(self, **given: Any) -> list[str]:
        """As in statsmodels, new rows have only the offset or exposure that they are given."""
        own: Any = {name: Source() for name in given if self._given[name] is not None}
        return choose_shifts(replace(self._data.description, **own), **given)[1]
