"""`glmcore.cross_validate`: choosing a penalty by held-out deviance."""

import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backend import Array, compute_context, to_numpy, with_settings
from ..data.checks import whole_number
from ..data.dataset import Data
from ..data.findings import emit_warnings
from ..data.options import Options
from ..fitting.path import PathPlan, plan_path
from ..fitting.pipeline import MAX_ITER
from ..results.fit import Fit
from ..results.glossary import explained
from ..results.plots import drawing
from ..results.storage.files import Saveable
from ..results.storage.records import stored
from .chunked_folds import chunked_folds
from .folds import Folds, Split, Splits, score_folds
from .grid_doubts import doubt_grid
from .kinds import model_for
from .path import Path, no_such, path_of, progress_bar


@stored("cross_validation")
@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Saveable):
    """The result of `cross_validate`.

    Attributes
    ----------
    path : Path
        The fits to all rows.
    mean_deviance, std_error : (k,)
        The held-out deviance for each unit of weight, and its standard error over the folds.
    best_index, one_se_index : int
        Where in the grid `best` and `one_se` are.
    """

    path: Path
    mean_deviance: Array
    std_error: Array
    best_index: int
    one_se_index: int

    @property
    def l1(self) -> Array:
        """The grid."""
        return self.path.l1

    @property
    def best(self) -> Fit:
        """The fit to all rows at the penalty with the least held-out deviance."""
        return self.path[self.best_index]

    @property
    def one_se(self) -> Fit:
        """The fit to all rows at the largest penalty within one standard error of the best."""
        return self.path[self.one_se_index]

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of the fits to all rows, each once."""
        return self.path.notes

    @property
    def _anchor(self) -> Array:
        return self.mean_deviance

    def __repr__(self) -> str:
        best, one_se = (float(self.l1[i]) for i in (self.best_index, self.one_se_index))
        choices = f"best {self.path._axis} {best:.4g}, one_se {self.path._axis} {one_se:.4g}"
        return f"<CrossValidation: {self.best.family}, {choices}>"

    if not TYPE_CHECKING:  # which would take every name for valid

        def __getattr__(self, name: str) -> Any:
            raise no_such(self, name, "cv.best")

    @explained
    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out deviance against the penalty, and return the axes.

        Parameters
        ----------
        {ax}
        """
        l1, mean, error = map(to_numpy, (self.l1, self.mean_deviance, self.std_error))
        marks = {"best": self.best_index, "one_se": self.one_se_index}
        return drawing.validation(l1, mean, error, marks, self.path._axis, ax)


@with_settings
@explained
def cross_validate(
    X: Any,
    y: Any,
    family: Any = "gaussian",
    *,
    folds: Any = 5,
    seed: int | None = 0,
    link: Any = None,
    l1: Any = None,
    l1_ratio: float = 1.0,
    penalty_factor: Any = 1.0,
    groups: Any = None,
    group_ratio: float = 1.0,
    l2: Any = 0.0,
    n_penalties: int = 100,
    min_ratio: float | None = None,
    intercept: bool = True,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    success: Any = None,
    standardize: bool = False,
    lower: Any = None,
    upper: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    missing: str = "raise",
    progress: bool = False,
) -> CrossValidation:
    """Choose a penalty by cross-validation. The penalty at a grid value t is as in `fit_path`.

    A fold is fitted by giving its test rows weight zero, so X is not copied and the test rows
    have no part in standardizing. Since the loss is a sum, a fold's penalties are multiplied by
    its share of the weight: each row then bears the same penalty as in the fit to all rows.

    Parameters
    ----------
    {data, family}
    folds : int, (n,), str, splitter or list, default 5
        A number of random folds (stratified by class, or by event), one fold label for each row,
        the name of a column with those, a scikit-learn splitter, or a list of ``(train, test)``
        index pairs. Dask rows take the first three, and their random folds are other ones.
    seed : int or None, default 0
        Seeds the random folds.
    {link, grid, groups, intercept, rows, standardize, bounds, tol, max_iter, incomplete, progress}

    Warns
    -----
    ModelWarning
        If the default grid ends while the held-out deviance is still falling, or if the columns'
        scales keep some of them out.

    Examples
    --------
    >>> x = np.arange(20.0)
    >>> cv = cross_validate(x[:, None], 2 * x + np.cos(9 * x), l1=[1e4, 100, 0])
    >>> cv.best_index
    2
    """
    options = Options(
        intercept, penalty_factor, l2, lower, upper, standardize, path=True, groups=groups
    )
    plan = plan_path(l1, l1_ratio, n_penalties, min_ratio, tol, max_iter, groups, group_ratio)
    rows = {
        "weights": weights,
        "freq_weights": freq_weights,
        "offset": offset,
        "exposure": exposure,
        "success": success,
    }
    reserved = [folds] if isinstance(folds, str) else []
    data = model_for(family, link).read(X, y, options, **rows, missing=missing, reserved=reserved)
    splits = chunked_folds(data, folds, seed) if data.chunked else make_splits(data, folds, seed)
    with progress_bar(progress, plan, int(np.count_nonzero(splits.sizes)) + 1) as tick:
        found, findings = validate(data, plan, splits, tick)
    remedy = "a smaller min_ratio; a grid that is given as l1 is taken as meant"
    found, doubts = (found, ()) if l1 is not None else with_doubts(found, remedy)
    emit_warnings(findings, (*data.doubts, *doubts))
    return found


def with_doubts(found: CrossValidation, remedy: str) -> tuple[CrossValidation, tuple[str, ...]]:
    """The result on a default grid, with any doubts about that grid among its notes, and those."""
    grid, deviance = to_numpy(found.l1), to_numpy(found.mean_deviance)
    if doubts := doubt_grid(found.path[-1], grid, deviance, remedy):
        fits = tuple(replace(fit, notes=fit.notes + doubts) for fit in found.path)
        found = replace(found, path=Path(found.l1, fits))
    return found, doubts


def make_splits(data: Data, folds: Any, seed: int | None) -> Folds:
    return Splits(data, _counts(data, folds, seed))


def _counts(data: Data, folds: Any, seed: int | None) -> list[Split]:
    """The folds, as counts over the rows."""
    chunk, n = data.in_memory("cross_validate"), data.n
    if data.batch:
        raise ValueError(f"the data make a batch of shape {data.batch}; cross-validate one member")
    y = to_numpy(chunk.y)
    if isinstance(folds, numbers.Number):
        live = np.flatnonzero(to_numpy(chunk.prior()) > 0)
        if (count := whole_number(folds, "folds", 2)) > len(live):
            raise ValueError(f"folds is {folds}, but there are only {len(live)} rows to hold out")
        order, labels = np.random.default_rng(seed).permutation(live), np.zeros(n, dtype=int)
        if (kinds := model_for(data.description.family).kinds_of_row(chunk)) is not None:
            order = order[np.argsort(kinds[order], kind="stable")]  # deal out each kind in turn
        labels[order] = np.arange(len(order)) % count
    elif hasattr(folds, "get_n_splits"):  # it splits the caller's rows, dropped ones too
        whole = y if data.kept is None else y[np.maximum(np.cumsum(data.kept) - 1, 0)]
        return _from_pairs(folds.split(np.zeros((len(whole), 1)), whole), data)
    elif _are_pairs(folds := list(folds) if isinstance(folds, Iterator) else folds):
        return _from_pairs(folds, data)
    else:
        labels = data.labels(folds, "folds")
    if labels.max() == 0:
        raise ValueError("folds has one label, but cross-validation needs at least two")
    return [(labels != k, labels == k) for k in range(labels.max() + 1)]


def _are_pairs(folds: Any) -> bool:
    return isinstance(folds, list | tuple) and bool(folds) and isinstance(folds[0], list | tuple)


def _from_pairs(pairs: Any, data: Data) -> list[Split]:
    kept = np.ones(data.n, dtype=bool) if data.kept is None else data.kept
    rows = np.arange(len(kept))

    def counts(index: Any) -> np.ndarray:
        index = to_numpy(index) if hasattr(index, "device") else index
        return np.bincount(rows[index], minlength=len(rows))[kept]

    try:
        return [(counts(train), counts(test)) for train, test in pairs]
    except IndexError as error:
        raise ValueError(f"folds must index the {len(rows)} rows: {error}") from None


def validate(
    data: Data, plan: PathPlan, folds: Folds, tick: Callable[[], Any]
) -> tuple[CrossValidation, list[Warning]]:
    """`cross_validate` for data that has been read and split, and what is amiss."""
    space, xp, sizes = data.space, data.space.xp, folds.sizes[folds.sizes > 0].tolist()
    path, findings, *_ = whole = path_of(data, plan, tick)
    if not sizes:
        raise ValueError("no fold has a row with positive weight to test on")
    if path[0].converged.ndim:
        raise ValueError("the penalties or bounds make a batch; cross-validate one member")
    grid = plan.grid or to_numpy(path.l1).tolist()
    scores, more = score_folds(folds, replace(plan, grid=grid), whole, tick)

    with compute_context(space):
        shares, by_fold = space.asarray(sizes)[:, None] / sum(sizes), xp.stack(scores)
        mean = xp.sum(shares * by_fold, axis=0)
        error = xp.sqrt(xp.sum(shares * (by_fold - mean) ** 2, axis=0) / max(len(sizes) - 1, 1))
    means, order = to_numpy(mean), np.argsort(-np.asarray(grid), kind="stable")
    if not np.isfinite(means).any():
        raise ValueError("some held-out mean is invalid at every penalty; use the default link")
    best = int(order[np.argmin(means[order])])
    one_se = int(order[np.argmax(means[order] <= means[best] + float(error[best]))])
    return CrossValidation(path, mean, error, best, one_se), findings + more
