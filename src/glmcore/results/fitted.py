"""What every fitted model is: its estimates, their names and their covariance.

The reports are written against this class, and `Result` offers them to the caller.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..backend import Array, Space, compute_context, concat_last, is_traced, scalar, to_numpy
from ..backend.autodiff import carries_gradient, without_derivative
from ..backend.tracing import register_pytrees
from ..data.checks import choice
from ..data.description import Description, estimates_shape
from ..data.findings import emit_warnings
from ..data.options import SPARSITY_SETTINGS
from ..families import Family
from ..families.calculus import Jet
from ..fitting.setup import Setup
from ..operators.base import GRAM_LIMIT
from ..operators.rows import Chunk
from ..solvers.penalty import Penalty
from ..solvers.solution import Solution
from ..tables.frames import listed
from .errors import sandwich
from .errors.kinds import WHY_NO_ERRORS, covariance_by_kind
from .inference import Inference
from .part import Part
from .references import left_out
from .reports.variables import Reading, reading
from .spans import Direction
from .statistics import STORED_COLUMNS, Statistics
from .storage.files import Saveable
from .summary import Summary, Table

Pick = Callable[[Array], Any]  # from a figure of a batch to that of one member, on the host
# From the predictors to the response's mean, with a list of slopes and a list of lists of bends.
Mean = Callable[[Sequence[Array]], Jet]


def figure(name: str, doc: str) -> Any:
    return property(lambda self: self._fixed(getattr(self._statistics, name), name), doc=doc)


def outcome(
    setup: Setup, solution: Solution, notes: tuple[str, ...], description: Description | None = None
) -> dict[str, Any]:
    """The fields that every result takes from the solver's verdict and from the data."""
    data, (converged, n_iter, optimality) = setup.data, solution.verdict()
    return {
        "converged": converged,
        "n_iter": n_iter,
        "optimality": optimality,
        "notes": (*data.notes, *data.doubts, *notes),
        "_description": description or data.description,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(Saveable):
    """A fitted model. Leading axes ``...`` are those of the batch."""

    converged: Array
    n_iter: Array
    optimality: Array
    family: Family
    notes: tuple[str, ...]
    _description: Description
    _statistics: Any  # `Statistics`, or what is left of them without the rows

    _kinds: ClassVar[tuple[str, ...]] = sandwich.KINDS
    _headings: ClassVar[tuple[str, ...]] = ("",)  # of each part's table

    n_obs = figure("n_obs", "The rows with positive weight, each as often as it occurs.")
    log_likelihood = figure("log_likelihood", "As R's ``logLik``.")

    def __post_init__(self) -> None:
        register_pytrees()  # JAX may have been imported after glmcore

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    # What a model provides.

    @property
    def _parts(self) -> tuple[Part, ...]:
        raise NotImplementedError

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _n_parameters(self) -> Array:
        return self._statistics.df_model

    def _facts(self, pick: Pick) -> dict[str, str]:
        """Figures for the summary, besides those that all models have."""
        return {}

    def _hints(self, pick: Pick) -> list[str]:
        """Advice for the summary."""
        return []

    def _unpenalized(self) -> Penalty:
        """What `refit` keeps of the penalty."""
        penalty = self._statistics.optimum.penalty
        return Penalty(0 * penalty.l1, lower=penalty.lower, upper=penalty.upper)

    def _for_refit(self) -> Setup:
        """The problem that `refit` solves."""
        optimum = self._statistics.optimum
        penalty = self._unpenalized().pin(left_out(optimum))
        model = self._description.without_penalties(
            (*SPARSITY_SETTINGS, *["l2"] * (penalty.l2 is None))
        )
        data = replace(optimum.setup.data, description=model)
        return replace(optimum.setup, data=data, penalty=penalty, dropped=None)

    def _solved(self, setup: Setup) -> Self:
        raise NotImplementedError

    @property
    def _mean(self) -> Mean:
        raise NotImplementedError(f"a {type(self).__name__} has no effects on a mean")

    @property
    def _means(self) -> dict[str | None, Mean]:
        """The mean under None, or that of each class under its label."""
        return {None: self._mean}

    @property
    def _labels(self) -> Sequence[str | None]:
        """The class of each part, if the parts share one design."""
        return (None,)

    @property
    def _ratios(self) -> tuple[str | None, ...]:
        """For each part, what its exponentiated coefficients are ratios of, if of anything."""
        return (None,) * len(self._parts)

    def _reading(self, k: int, X: Any, name: str = "X") -> Reading:
        """Some rows as part k sees them."""
        return reading(self._description.predictors[k].columns, X, self._space, name)

    def _held(self, penalty: Penalty) -> Penalty:
        """``penalty``, and whatever `anova` and profiles keep at its estimate."""
        return penalty

    def _tested(self, at: Sequence[int]) -> list[int]:
        """Of parameters that a test sets to zero, those that the others do not determine."""
        return list(at)

    @property
    def _pearson_dispersion(self) -> Array:
        raise ValueError("test is 'F', but this model has no dispersion; pass 'lr' or 'wald'")

    def _shown(self, tables: list[Table]) -> list[Table]:
        """What a summary shows of each part's table."""
        return tables

    def _extended(self, summary: Summary, kind: str) -> Summary:
        """A summary, with any tables of the model's own."""
        return summary

    def _check_same_rows(self, reduced: Self) -> None:
        """Before a likelihood-ratio test, whatever only this model can check."""

    # Names and figures.

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of ``coef``: from the data frame, or ``x0``, ``x1``, ..."""
        return tuple(p._predictor.columns.prefix + name for p in self._parts for name in p.names)

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """For each term, the positions of its coefficients in ``coef``."""
        terms: dict[str, np.ndarray] = {}
        start = 0
        for part in self._parts:
            columns = part._predictor.columns
            terms |= {columns.prefix + name: start + at for name, at in part.terms.items()}
            start += columns.width
        return terms

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each entry of `std_errors`, `p_values` and `conf_int`, intercepts included."""
        return tuple(name for p in self._description.predictors for name in p.parameter_names)

    @property
    def df_residual(self) -> Array:
        """`n_obs` less the number of coefficients estimated (the effective number, under L2)."""
        return self.n_obs - self._statistics.df_model

    @property
    def aic(self) -> Array:
        """Twice the number of parameters estimated, less twice `log_likelihood`."""
        return 2 * self._n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        """`aic`, with ``log(n_obs)`` for each parameter in place of 2."""
        return self._space.xp.log(self.n_obs) * self._n_parameters - 2 * self.log_likelihood

    # The rest is for the reports, and for the methods of a model.

    @property
    def _anchor(self) -> Array:
        return self.converged

    @property
    def _space(self) -> Space:
        return Space.of(self._parts[0].coef)

    @property
    def _estimates(self) -> Array:
        return concat_last([part._estimates for part in self._parts])

    @property
    def _shape(self) -> Array | None:
        shape = getattr(self.family.distribution, "shape", None)
        if shape is None:
            return None
        for_each = self._space.asarray(shape) + 0 * self._parts[0].intercept[..., None]
        return scalar(for_each[..., 0])

    @property
    def _estimates_shape(self) -> bool:
        return estimates_shape(self._description.family)

    @property
    def _df(self) -> np.ndarray | None:
        """The degrees of freedom of a Wald statistic, ``(..., 1)``; None for a normal one."""
        if not self._description.estimates_dispersion:
            return None
        df = self.df_residual[..., None]
        return df if is_traced(df) else to_numpy(df)

    @property
    def _law(self) -> tuple[Any, ...]:
        """What two fits must share if their likelihoods are to be compared."""
        distribution = self.family.distribution
        shows_values = type(distribution).__repr__ is not object.__repr__
        own = self._description.family.distribution
        return self._title, repr(own) if shows_values else None

    def _likelihood_ratio(self, reduced: Self) -> tuple[Array, Array]:
        """The statistic, and the size of the numbers whose difference it is."""
        return 2 * (self.log_likelihood - reduced.log_likelihood), abs(self.log_likelihood)

    def _repr(self, model: Any, sizes: Sequence[tuple[Array, int]]) -> str:
        """``sizes`` has each array of coefficients, with the number that could be nonzero."""
        xp, batch = self._space.xp, tuple(self.converged.shape)
        good = int(xp.count_nonzero(self.converged))
        if batch:
            width = f"{sizes[0][1]} coefficients, " * (len(sizes) == 1)
            state = f"batch {batch}, {width}{good} converged"
        else:
            used = " and ".join(f"{int(xp.count_nonzero(coef))} of {p}" for coef, p in sizes)
            state = f"{used} nonzero, {'' if good else 'NOT '}converged"
        return f"<{type(self).__name__}: {model}, {state}>"

    def _picker(self, member: Any) -> Pick:
        batch, given = tuple(self.converged.shape), np.atleast_1d(member).tolist()
        if len(given) != len(batch) or any(i not in range(-n, n) for i, n in zip(given, batch)):
            raise ValueError(
                f"member is {member!r}, but the batch has shape {batch}, so member must be an "
                "index into that"
            )
        at = tuple(map(int, given))
        return lambda values: to_numpy(values)[at].astype(float)

    def _picked_df(self, inference: Inference, pick: Pick) -> float | None:
        if inference.df is None:
            return None
        return float(pick(np.broadcast_to(inference.df[..., 0], tuple(self.converged.shape))))

    def _aliased(self, k: int) -> Direction | None:
        return self._statistics.aliased[k] if self._statistics.aliased else None

    def _fixed(self, statistic: Array, name: str) -> Array:
        """Statistics have no gradient, and must not pass for constants if the estimates do."""
        if not carries_gradient(self._parts[0].coef):
            return statistic
        return without_derivative(statistic, self._estimates, name)

    def _positions(self, name: str, argument: str) -> list[int]:
        """Where a term or a parameter with this name is among the parameters."""
        start = 0
        for predictor in self._description.predictors:
            columns, first = predictor.columns, start + predictor.intercept
            if (found := columns.lookup(name, columns.prefix)) is not None:
                return [first + j for j in found]
            if predictor.intercept and name == predictor.parameter_names[0]:
                return [start]
            start = first + columns.width
        raise ValueError(
            f"{argument} names {name!r}, which is not among the parameters, nor among the terms "
            + listed(list(self.terms), 20)
        )

    def _chosen(self, terms: Any) -> list[int] | None:
        """The positions of the parameters that ``terms`` names, in its order; None for all."""
        if terms is None:
            return None
        names = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"terms is {terms!r}, but must be names of terms or coefficients")
        if not (found := [at for name in names for at in self._positions(name, "terms")]):
            raise ValueError(f"terms is {terms!r}, which has no coefficient; name at least one")
        return list(dict.fromkeys(found))

    def _training(self, purpose: str) -> tuple[Chunk, list[Array]]:
        """The training rows, and their predictors."""
        optimum = self._statistics.optimum
        with compute_context(self._space):
            chunk = optimum.setup.centred_rows(purpose)
            optimum.check_unchanged()
            return chunk, chunk.predictors(optimum.theta)

    def _kind(self, kind: Any, clusters: Any, argument: str = "kind") -> str:
        kind = choice(kind, argument, self._kinds, nonrobust="model", clustered="cluster")
        if kind not in sandwich.CLUSTERED and clusters is not None:
            raise ValueError(
                f"clusters are given, but {argument} is {kind!r}; pass {argument}='cluster'"
            )
        return kind

    def _why_no_errors(self, kind: str) -> str | None:
        """Why a summary goes without standard errors, if it does."""
        statistics = self._statistics
        if statistics.has_l1:
            return WHY_NO_ERRORS
        if kind != "model" or not statistics.too_wide:
            return None
        if not isinstance(statistics, Statistics):
            return f"standard errors are kept for at most {STORED_COLUMNS:,} coefficients"
        if statistics.optimum.is_wide:
            return (
                f"with more than {GRAM_LIMIT:,} coefficients only chosen ones have standard "
                "errors; pass terms= to summary or std_errors"
            )
        return "standard errors are left out of so long a table; ask for std_errors()"

    def _inference(
        self, kind: str = "model", clusters: Any = None, at: Sequence[int] | None = None
    ) -> Inference:
        """If only the parameters ``at`` are wanted, the others may be left without errors."""
        kind = self._kind(kind, clusters)
        with compute_context(self._space):
            covariance, df, notes, doubts = covariance_by_kind(self._statistics, kind, clusters, at)
        emit_warnings([], doubts)
        own = self._df if df is None else to_numpy(df)[..., None]
        return Inference(self._estimates, covariance, own, df is not None, notes + doubts)
