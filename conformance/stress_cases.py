"""Seeded random problems, meant to be awkward."""

from dataclasses import dataclass, replace

import numpy as np

from .stress_judge import mean_and_slope

_POSITIVE = ["log", "log", "identity", "inverse", "sqrt", "softplus"]
LINKS = {
    "gaussian": ["identity", "identity", "log", "inverse", "sqrt", "softplus"],
    "binomial": ["logit", "logit", "probit", "cloglog", "cauchit", "log", "identity"],
    "poisson": _POSITIVE,
    "gamma": _POSITIVE,
    "inverse_gaussian": _POSITIVE,
    "tweedie": _POSITIVE,
    "negative_binomial": _POSITIVE,
}
# JAX compiles for each shape, so it gets a small share of the problems, and two shapes.
BACKENDS = {"numpy": 0.66, "torch": 0.2, "array_api_strict": 0.13, "jax": 0.01}


@dataclass(frozen=True)
class Case:
    seed: int
    backend: str
    dtype: str
    sparse: bool
    family: str
    link: str
    intercept: bool
    standardize: bool
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    shape: float = 2.0
    kind: str = "plain"  # or "far" or "lopsided"
    far_rows: tuple = ()

    def __str__(self):
        used = [name for name in ("l1", "l2") if getattr(self, name).any()]
        used += ["bounds"] * int(np.isfinite([self.lower, self.upper]).any())
        used += [name for name in ("sparse", "intercept", "standardize") if getattr(self, name)]
        model = f"{self.family}/{self.link} {self.X.shape} {self.backend} {self.dtype} {self.kind}"
        return f"seed {self.seed}: {model} {' '.join(used)}"


def _columns(rng, n, p, sparse):
    rho = rng.choice([0, 0.5, 0.9, 0.99, 0.9999])
    X = np.sqrt(rho) * rng.standard_normal((n, 1)) + np.sqrt(1 - rho) * rng.standard_normal((n, p))
    if rng.random() < 0.2:
        X[:, : (p + 1) // 2] = X[:, : (p + 1) // 2] > 0.5
    if rng.random() < 0.1:
        X[:, -1] = rng.choice([0, 1]) * X[:, 0]
    return X * (rng.random((n, p)) < rng.uniform(0.1, 0.6)) if sparse else X


def _predictor(rng, family, link, signal):
    """A true linear predictor whose means are valid."""
    unit = signal / max(np.abs(signal).max(), 1e-9)
    if family == "binomial" and link in ("log", "identity"):
        return -1.5 + unit if link == "log" else 0.5 + 0.35 * unit
    if family == "binomial":
        return rng.normal(0, 0.7) + rng.uniform(0.5, 4) * unit
    level = 10 ** rng.uniform(-0.3, 2.7)
    if link == "log":
        return np.log(level) + rng.uniform(0.3, 2.5) * unit
    power = {"inverse": -1, "sqrt": 0.5}.get(link, 1)
    return level**power * (1 + rng.uniform(0.2, 0.8) * unit)


def _response(rng, family, mean, trials):
    if family == "binomial":
        return rng.binomial(trials, mean) / trials
    return {
        "gaussian": lambda: mean * (1 + 0.15 * rng.standard_normal(len(mean))),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "inverse_gaussian": lambda: rng.wald(mean, 6 * mean.mean()),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
    }[family]().astype(float)


def _with_far_rows(rng, case):
    """Up to three entries of the last column become a code such as 99999, whatever their y."""
    X, digits = case.X.copy(), (3, 7) if case.dtype == "float32" else (5, 14)
    rows = 1 + rng.choice(len(X) - 1, rng.integers(1, 4), replace=False)
    code = 10 ** rng.uniform(*digits) * (X[:, -1].std() or 1.0)
    X[rows, -1] += code * rng.choice([-1, 1], len(rows) if rng.random() < 0.3 else 1)
    return replace(case, X=X.astype(case.dtype).astype(float), kind="far", far_rows=tuple(rows))


def _with_lopsided_groups(rng, case):
    """The last column marks a group. It, or the other rows, get huge responses or huge weights."""
    X, y, weights = case.X.copy(), case.y.copy(), case.weights.copy()
    X[:, -1] = rng.random(len(X)) < rng.uniform(0.2, 0.8)
    large = X[:, -1] == rng.integers(2)
    ratio = 10 ** rng.uniform(*((3, 6) if case.dtype == "float32" else (6, 12)))
    if case.link == "log" and case.family != "binomial" and rng.random() < 0.7:
        y[large] *= np.round(ratio ** (0.5 if case.family == "gaussian" else 1))
    else:
        weights[large] *= ratio
    y, weights = (a.astype(case.dtype).astype(float) for a in (y, weights))
    return replace(case, X=X, y=y, weights=weights, kind="lopsided")


def draw(seed):
    case, rng = _plain(seed), np.random.default_rng([seed, 1])
    chance = rng.random()
    if chance > 0.12 or not (case.intercept or case.X.shape[1] > 1):
        return case
    return (_with_far_rows if chance < 0.06 else _with_lopsided_groups)(rng, case)


def _plain(seed):
    rng = np.random.default_rng(seed)
    backend = str(rng.choice(list(BACKENDS), p=list(BACKENDS.values())))
    dtype = "float32" if rng.random() < 0.25 else "float64"
    family = str(rng.choice(list(LINKS)))
    link = str(rng.choice(LINKS[family]))
    n, p = int(10 ** rng.uniform(1, 3)), int(10 ** rng.uniform(0, 1.7))
    if rng.random() < 0.04:
        n, p = rng.choice([(30_000, 12), (60, 600), (2_000, 120)])
    if backend == "jax":
        n, p = rng.choice([(100, 6), (20, 30)])
    sparse = backend != "array_api_strict" and rng.random() < 0.25
    X = _columns(rng, n, p, sparse)

    weights = np.ones(n)
    if rng.random() < 0.4:
        weights = rng.integers(0, 5, n) * 1.0 if rng.random() < 0.6 else 10 ** rng.uniform(-2, 2, n)
        weights[0] = 1
    eta = _predictor(rng, family, link, X @ (rng.standard_normal(p) * (rng.random(p) < 0.5)))
    trials = np.maximum(np.round(weights), 1).astype(int)
    y = _response(rng, family, mean_and_slope(link, eta)[0], trials)
    offset = 0.1 * np.abs(eta).mean() * rng.uniform(-1, 1, n) * (rng.random() < 0.25)

    intercept = rng.random() < 0.85
    if not intercept:
        X[:, 0] = rng.uniform(1, 1.2, n)  # so that some coefficients give valid means
    if intercept and not sparse and rng.random() < 0.2:
        X = X + 10 ** rng.uniform(0, 6 if dtype == "float64" else 1.5, p)
    scales = 10 ** (rng.uniform(-1, 1, p) * rng.choice([0, 2, 6 if dtype == "float64" else 3]))
    X, standardize = X * scales, rng.random() < 0.25

    # Penalties in proportion to the gradient and curvature of a column at the null model.
    level, reach = (
        eta.mean(),
        np.abs(eta).mean() if link in ("identity", "inverse", "sqrt") else 1.0,
    )
    mean, _, slope = mean_and_slope(link, np.array(level))
    curvature = weights.sum() * slope**2 / (np.var(y) + 1e-3 * mean**2)
    if family not in ("binomial", "poisson", "negative_binomial"):
        power = {"gaussian": 0, "tweedie": 1.5, "gamma": 2, "inverse_gaussian": 3}[family]
        curvature = weights.sum() * slope**2 / mean**power
    kind = rng.choice(["none", "l1", "l1", "l2", "both"], p=[0.25, 0.2, 0.2, 0.15, 0.2])
    factors = rng.uniform(0.5, 2, p) * (rng.random(p) > 0.1) if rng.random() < 0.3 else np.ones(p)
    units = np.ones(p) if standardize else scales
    l1 = (
        (kind in ("l1", "both")) * curvature * reach * 10 ** rng.uniform(-4, -0.5) * factors * units
    )
    l2 = (kind in ("l2", "both")) * curvature * 10 ** rng.uniform(-5, 0) * factors * units**2
    lower, upper = np.full(p, -np.inf), np.full(p, np.inf)
    if rng.random() < 0.25:
        box = reach * rng.choice([0, 0.01, 0.2, np.inf], (2, p)) / scales
        lower, upper = -box[0], box[1]
        lower[0], upper[0] = -np.inf, np.inf
    arrays = (a.astype(dtype).astype(float) for a in (X, y, weights, offset, l1, l2, lower, upper))
    return Case(seed, backend, dtype, bool(sparse), family, link, intercept, standardize, *arrays)
