"""Checks for your own links, distributions and matrices. They need no test framework."""

import math
from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from .backend import Array, Space, compute_context, library, namespace, to_numpy, with_settings
from .families import Family, as_family
from .operators import as_operator
from .operators.base import GRAM_LIMIT, Operator
from .operators.user import UserOperator

__all__ = ["check_family", "check_operator"]

_MEANS = (0.1, 0.3, 0.55, 0.8, 1.7, 6.0)
_RESPONSES = (0.0, 0.25, 0.5, 1.0, 2.0, 9.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@with_settings
def check_family(
    family: Any,
    link: Any = None,
    *,
    means: Any = None,
    y: Any = None,
    like: Array | None = None,
    tol: float | None = None,
) -> float:
    """Check that the methods of a distribution and a link agree with one another.

    Each derivative must integrate to its function, the deviance must follow from the variance, and
    the gradient and information from both. Results must keep their arguments' library, device,
    dtype and shape, and leave the arguments unchanged. The normalizing constant is not checked.

    Parameters
    ----------
    family, link
        As in `glmcore.fit`. A negative binomial needs a shape.
    means : (m,)
        The checks run from each of these to 10% above it. The default is some from 0.1 to 6 that
        the distribution and the link allow.
    y : (k,)
        The responses. The default is some from 0 to 9 that the distribution contains.
    like
        An array with the library, device and dtype to check in; NumPy float64 by default.
    tol
        The largest relative error that passes; the square root of machine epsilon by default.

    Returns
    -------
    float
        The largest relative error found.

    Raises
    ------
    AssertionError
        With a line for each check that failed.

    Examples
    --------
    >>> from glmcore import Link
    >>> class CubeRoot(Link):
    ...     def __call__(self, mean): return mean ** (1 / 3)
    ...     def inverse(self, eta): return eta ** 3
    ...     def derivative(self, eta): return 3 * eta ** 2
    >>> check_family("gamma", CubeRoot()) < 1e-9
    True
    """
    family, audit = as_family(family, link), _Audit(_space_of(like), tol, axes=(0, 2))
    with compute_context(audit.space):
        y, means = _points(family, audit.space, y, means)
        # The axes are responses, intervals, and each interval's two ends followed by its nodes.
        y, mean = np.broadcast_arrays(y[:, None, None], _intervals(means, 1.1 * means))
        ends = audit.call("the link", family.link, mean)
        _check_link(audit, family, mean, ends)
        audit.verdict(f"the {family.link.name} link")
        _check_distribution(audit, family, y, mean)
        _check_terms(audit, family, y, _intervals(ends[..., 0], ends[..., 1]))
    return audit.verdict(f"the family ({family})")


@with_settings
def check_operator(
    X: Any, dense: Any = None, *, like: Array | None = None, tol: float | None = None
) -> float:
    """Check that a matrix behaves as the solver assumes, on seeded random vectors.

    ``matvec`` must be linear and ``rmatvec`` its transpose. ``columns`` and ``gram`` must agree
    with them, the latter for negative weights too. Results must keep their arguments' library,
    device and dtype, and no call may change an argument or an earlier result.

    Parameters
    ----------
    X : (..., n, p)
        A `glmcore.MatrixLike`, an instance of a registered type, or any other supported matrix.
    dense : (..., n, p)
        The matrix that ``X`` should equal, if it is known.
    like
        An array with the library, device and dtype that a `MatrixLike` computes in; NumPy float64
        by default.
    tol
        The largest relative error that passes; the square root of machine epsilon by default.

    Returns
    -------
    float
        The largest relative error found.

    Raises
    ------
    AssertionError
        With a line for each check that failed.

    Examples
    --------
    >>> class RunningSum:
    ...     shape = (5, 5)
    ...     def matvec(self, v): return np.cumsum(v)
    ...     def rmatvec(self, u): return np.cumsum(u[::-1])[::-1]
    >>> check_operator(RunningSum(), np.tri(5)) < 1e-14
    True
    """
    operator = as_operator(X, _space_of(like))
    audit, rng = _Audit(operator.space, tol), np.random.default_rng(0)
    if 0 in operator.shape:
        raise ValueError(f"X has shape {operator.shape}, so there is nothing to check")
    dense = dense.toarray() if hasattr(dense, "toarray") else dense
    if dense is not None and (dense := to_numpy(dense)).shape != operator.shape:
        raise AssertionError(f"X has shape {operator.shape}, but dense has shape {dense.shape}")
    with compute_context(audit.space):
        if isinstance(operator, UserOperator):
            _check_own_methods(audit, operator, rng)
            audit.verdict("the matrix")
        _check_products(audit, operator, dense, rng)
        _check_shortcuts(audit, operator, rng)
    return audit.verdict("the matrix")


class _Audit:
    """Calls the code under test in its own space, and compares the results on the host."""

    def __init__(self, space: Space, tol: float | None, axes: Any = None) -> None:
        if tol is not None and not tol > 0:
            raise ValueError(f"tol is {tol}, but must be positive")
        self.space, self.tol = space, tol or math.sqrt(space.eps)
        self.axes = axes  # an error is relative to the largest entry along these
        self.worst = 0.0
        self.faults: list[str] = []

    def call(self, name: str, function: Callable[..., Any], *args: Any, shape: Any = None) -> Any:
        """``function(*args)`` from and to NumPy float64. ``shape`` defaults to the first's."""
        arrays = [self.space.asarray(np.array(arg)) for arg in args]
        before = [np.array(to_numpy(array)) for array in arrays]
        result, shape = function(*arrays), args[0].shape if shape is None else shape
        unchanged = (np.array_equal(to_numpy(a), b, equal_nan=True) for a, b in zip(arrays, before))
        self.require(all(unchanged), f"{name} changes its argument")
        wanted, found = _describe(arrays[0]), []
        for part in result if isinstance(result, tuple) else [result]:
            self.require(
                _describe(part) == wanted, f"{name} returns {_describe(part)} for {wanted}"
            )
            found.append(np.array(to_numpy(part), dtype=np.float64))
            if found[-1].shape != shape:
                raise AssertionError(f"{name} returns shape {found[-1].shape}, not {shape}")
        return found if isinstance(result, tuple) else found[0]

    def require(self, holds: Any, fault: str) -> None:
        if not holds and fault not in self.faults:
            self.faults.append(fault)

    def equal(self, fault: str, actual: Any, expected: Any, size: Any = 0.0) -> None:
        """``size`` is that of any terms that cancel in either side."""
        size = np.max(abs(expected) + size, axis=self.axes, keepdims=True)
        error = float(np.max(abs(actual - expected) / (size + self.space.tiny)))
        self.require(error <= self.tol, f"{fault} (relative error {error:.2g})")
        self.worst = max(self.worst, error)

    def derivative(self, fault: str, x: Any, values: Any, slopes: Any) -> None:
        """Integrate over `_intervals`: unlike a difference quotient, that loses no digits."""
        half = (x[..., 1:2] - x[..., :1]) / 2
        integral = half * (slopes[..., 2:] @ _WEIGHTS)[..., None]
        size = abs(values[..., :1]) + abs(values[..., 1:2]) + abs(x * slopes)
        self.equal(fault, integral, values[..., 1:2] - values[..., :1], size)

    def verdict(self, subject: str) -> float:
        if self.faults:
            raise AssertionError("\n- ".join([f"{subject} is inconsistent:", *self.faults]))
        return self.worst


def _space_of(like: Array | None) -> Space:
    if like is not None and not compat.is_array_api_obj(like):
        raise ValueError(f"like is {like!r}, but must be an array, such as numpy.zeros(1, 'f4')")
    return Space() if like is None else Space.of(like)


def _describe(x: Any) -> str:
    if not compat.is_array_api_obj(x):
        return f"a {type(x).__name__}"
    return f"{x.dtype} of {library(namespace(x))} on {compat.device(x)}"


def _intervals(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Along a new last axis: both ends, and then the Gauss-Legendre nodes between them."""
    shares = np.concatenate([[0.0, 1.0], (_NODES + 1) / 2])
    return low[..., None] + (high - low)[..., None] * shares


def _points(family: Family, space: Space, y: Any, means: Any) -> list[np.ndarray]:
    """The responses and the means. The defaults keep one length, so that JAX compiles once."""

    def valid_mean(mean: Array) -> Array:
        xp, link = space.xp, family.link
        reached = (mean < 1) | xp.isfinite(link(xp.ones_like(mean)))  # some links end at 1
        return reached & xp.isfinite(link(mean)) & (family.distribution.variance(mean) > 0)

    def valid_interval(mean: Array) -> Array:
        return (mean != 0) & valid_mean(mean) & valid_mean(1.1 * mean)

    found = []
    for name, given, default, valid in (
        ("y", y, _RESPONSES, family.distribution.contains),
        ("means", means, _MEANS, valid_interval),
    ):
        values = np.array(default if given is None else to_numpy(given), dtype=float).ravel()
        allowed = to_numpy(valid(space.asarray(values)))
        if not allowed.any() or (given is not None and not allowed.all()):
            wanted = "in its support" if name == "y" else "that are nonzero and may grow by 10%"
            raise ValueError(
                f"the family ({family}) does not allow {name} = {values[~allowed].tolist()}; "
                f"pass values {wanted}"
            )
        found.append(np.resize(values[allowed], len(values)))
    return found


def _check_link(audit: _Audit, family: Family, mean: np.ndarray, eta: np.ndarray) -> None:
    link = family.link
    audit.equal("inverse does not undo the link", audit.call("inverse", link.inverse, eta), mean)
    eta = _intervals(eta[..., 0], eta[..., 1])
    names = "inverse", "derivative", "second_derivative"
    values = [audit.call(name, getattr(link, name), eta) for name in names]
    for k in (0, 1):
        fault = f"the link's {names[k + 1]} is not the slope of its {names[k]}"
        audit.derivative(fault, eta, values[k], values[k + 1])


def _is_exponential(family: Family) -> bool:
    """NB1 is the one family whose likelihood does not follow from its variance."""
    return getattr(family.distribution, "kind", None) != "nb1"


def _check_distribution(audit: _Audit, family: Family, y: np.ndarray, mean: np.ndarray) -> None:
    distribution = family.distribution
    variance = audit.call("variance", distribution.variance, mean)
    deviance = audit.call("deviance", distribution.deviance, y, mean)
    if _is_exponential(family):
        fault = "deviance and variance disagree: the slope must be 2 (mean - y) / variance"
        audit.derivative(fault, mean, deviance, 2 * (mean - y) / variance)
        perfect = audit.call("deviance", distribution.deviance, mean, mean)
        size = abs(deviance) + mean**2 / variance
        audit.equal("deviance is not zero at mean = y", perfect, 0 * mean, size)


def _check_terms(audit: _Audit, family: Family, y: np.ndarray, eta: np.ndarray) -> None:
    link, distribution = family.link, family.distribution
    loss, gradient, hessian, information = audit.call("terms", family.terms, y, eta)
    audit.derivative("the gradient is not the slope of the loss", eta, loss, gradient)
    audit.derivative("the Hessian is not the slope of the gradient", eta, gradient, hessian)
    audit.require((information >= 0).all(), "the information is negative or NaN")
    convex = (hessian >= -audit.tol * information).all()
    audit.require(
        convex or not family.convex, "the link is in convex_links, but the loss bends down"
    )

    mean = audit.call("inverse", link.inverse, eta)
    excess = loss - audit.call("least_loss", family.least_loss, y)
    deviance = audit.call("deviance", distribution.deviance, y, mean)
    audit.equal("the deviance is not 2 (loss - least_loss)", 2 * excess, deviance, abs(loss))
    if _is_exponential(family):
        slope = audit.call("derivative", link.derivative, eta)
        ratio = slope / audit.call("variance", distribution.variance, mean)
        fault = "the gradient is not (mean - y) mean' / variance"
        audit.equal(fault, gradient, (mean - y) * ratio, abs(mean * ratio))
        audit.equal("the information is not mean'^2 / variance", information, slope * ratio)


def _check_own_methods(audit: _Audit, operator: UserOperator, rng: np.random.Generator) -> None:
    """The adapter converts what a `MatrixLike` returns, which would hide these faults."""
    n, p = operator.shape
    methods: list[Any] = [("matvec", p, (n,)), ("rmatvec", n, (p,))]
    if hasattr(operator.matrix, "gram") and p <= GRAM_LIMIT:
        methods.append(("gram", n, (p, p)))
    for name, length, shape in methods:
        method = getattr(operator.matrix, name)
        first = method(audit.space.asarray(rng.random(length)))
        kept = np.array(to_numpy(first))
        audit.call(name, method, rng.random(length), shape=shape)
        same = np.array_equal(to_numpy(first), kept, equal_nan=True)
        audit.require(same, f"{name} overwrites its earlier result; return a new array")


def _times(audit: _Audit, X: Operator, v: np.ndarray) -> np.ndarray:
    return audit.call("matvec", X.matvec, v, shape=(*v.shape[:-1], X.shape[-2]))


def _transposed_times(audit: _Audit, X: Operator, u: np.ndarray) -> np.ndarray:
    return audit.call("rmatvec", X.rmatvec, u, shape=(*u.shape[:-1], X.shape[-1]))


def _check_products(audit: _Audit, X: Operator, dense: Any, rng: np.random.Generator) -> None:
    *batch, n, p = X.shape
    v, u = rng.normal(size=(3, *batch, p)), rng.normal(size=(3, *batch, n))
    Xv, uX = _times(audit, X, v), _transposed_times(audit, X, u)
    for name, product, vectors, results in (
        ("matvec", _times, v, Xv),
        ("rmatvec", _transposed_times, u, uX),
    ):
        mixed = product(audit, X, vectors[0] - 2 * vectors[1])
        audit.equal(f"{name} is not linear", mixed, results[0] - 2 * results[1], abs(results))
    fault, size = "rmatvec is not the transpose of matvec", np.vecdot(abs(u), abs(Xv))
    audit.equal(fault, np.vecdot(uX, v), np.vecdot(u, Xv), size)
    if dense is not None:
        audit.equal("matvec differs from dense @ v", Xv, (dense @ v[..., None])[..., 0])
        audit.equal("rmatvec differs from dense.T @ u", uX, (dense.mT @ u[..., None])[..., 0])


def _check_shortcuts(audit: _Audit, X: Operator, rng: np.random.Generator) -> None:
    """Everything that could be had from the two products, against what they give."""
    *batch, n, p = X.shape
    v, u = rng.normal(size=(*batch, p)), rng.normal(size=(*batch, n))
    Xv, uX = _times(audit, X, v), _transposed_times(audit, X, u)

    index = np.sort(rng.choice(p, min((p + 1) // 2, 16), replace=False))
    positions, masked = audit.space.indices(index), np.where(np.isin(np.arange(p), index), v, 0.0)
    part, expected = X.columns(positions), _times(audit, X, masked)
    if part.shape != (*batch, n, len(index)):
        raise AssertionError(f"columns returns shape {part.shape} for {len(index)} of {X.shape}")
    fault = "columns(index) is not those columns"
    audit.equal(fault, _times(audit, part, v[..., index]), expected)
    audit.equal(fault, _transposed_times(audit, part, u), uX[..., index], abs(uX).max())
    values = to_numpy(X.values(positions))
    audit.equal(fault, (values @ v[..., index, None])[..., 0], expected)
    if X.sliceable:
        every_other = _times(audit, X.rows(slice(0, n, 2)), v)
        audit.equal("rows(part) is not those rows", every_other, Xv[..., ::2])

    if p > GRAM_LIMIT:
        return
    squares = audit.call("squares", X.squares, abs(u), shape=v.shape)[..., index]
    fault = "the Gram matrix's diagonal is not the weighted sums of squares"
    audit.equal(fault, squares, np.sum(values**2 * abs(u)[..., None], axis=-2))
    for weights, sign in ((abs(u), "positive"), (u, "negative")):
        gram = audit.call("gram", X.gram, weights, shape=(*batch, p, p))
        fault = f"gram is not X.T @ diag(weights) @ X with {sign} weights"
        expected = _transposed_times(audit, X, weights * Xv)
        size = (abs(gram) @ abs(v)[..., None])[..., 0]
        audit.equal(fault, (gram @ v[..., None])[..., 0], expected, size)
