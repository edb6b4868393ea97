"""Random Cox problems, and a judge that lists every risk set and shares no code with glmcore."""

import importlib
import re
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

import glmcore

# Of the terms that add up to a gradient entry: as in stress.py.
ALLOWED = {"float64": 1e-5, "float32": 2e-3}
COLUMNS = ("plain", "rare", "levels", "far", "scales", "outlier", "by stratum", "trend", "twin")


@dataclass
class Case:
    X: np.ndarray
    start: np.ndarray | None
    stop: np.ndarray
    event: np.ndarray
    strata: np.ndarray
    weights: np.ndarray
    copies: np.ndarray
    offset: np.ndarray
    ties: str
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    backend: str
    dtype: str
    kinds: tuple


def draw(seed):
    rng = np.random.default_rng([seed, 11])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, p = pick(6, 15, 40, 40, 120, 120, 250), pick(1, 2, 3, 5, 8)
    penalty = pick("none", "none", "none", "l1", "l2", "both", "some", "bounds")
    p = pick(p, p, 60) if penalty in ("l1", "l2", "both") else p
    dtype, backend = pick(*["float64"] * 4, "float32"), pick("numpy", "numpy", "sparse", "torch")
    reach = 1e8 if dtype == "float64" else 1e3
    strata = pick(0, 0, 1, 1) * pick(rng.integers(3, size=n), np.arange(n) // 3)
    X, kinds = rng.normal(size=(n, p)), (pick(*COLUMNS), pick("plain", *COLUMNS))
    if "rare" in kinds:
        X[:, -1] = rng.random(n) < 0.08
    if "levels" in kinds:
        X[:, :3] = (rng.integers(4, size=(n, 1)) == np.arange(3))[:, :p]
    eta = X @ (rng.normal(size=p) * (np.arange(p) < 5)) * pick(0.3, 1, 1, 3, 30, 1000)
    stop = np.argsort(np.argsort(np.log(rng.exponential(size=n)) - eta)) + 1.0
    event = rng.random(n) < pick(0.15, 0.7, 0.7, 1)
    stop = np.where(event, stop, np.ceil(stop * rng.random(n)))
    stop = np.ceil(stop / pick(1, 1, 3, n // 3))
    longest = pick(None, None, 2, stop.max() / 4, stop.max())
    start = longest and stop - np.ceil(longest * rng.uniform(0.01, 1, n))

    j = rng.integers(p)
    if "outlier" in kinds:
        X[rng.integers(n), j] = pick(-1, 1) * reach ** rng.uniform(0.3, 1)
    if "trend" in kinds:
        X[:, j] += pick(1, 30) * (stop if start is None else start)
    if "by stratum" in kinds:
        X[:, j] = pick(0, 1, 1) * X[:, j] + pick(1, reach) * np.cos(strata)
    if "far" in kinds:
        X[:, rng.integers(p)] += reach
    if "scales" in kinds:
        X *= np.sqrt(reach) ** rng.uniform(-1, 1, p)
    X = X.astype(dtype)
    if "twin" in kinds:
        X[:, -1] = 2 * X[:, 0]

    weights = pick(np.ones(n), np.ones(n), rng.integers(4, size=n), rng.lognormal(0, pick(1, 3), n))
    copies = pick(np.ones(n), np.ones(n), np.ones(n), rng.integers(4, size=n))
    offset = pick(0, 0, 0, 1, 10) * rng.normal(size=n) + pick(0, 0, 0, 1000)
    at = rng.integers(n)
    event[at], weights[at], copies[at] = True, 1, 1
    spread = np.median(abs(X - np.median(X, axis=0)), axis=0).astype(float)
    spread = np.where(spread > 0, spread, 1.0)
    size = np.sqrt(event @ (weights * copies)) * 10 ** rng.uniform(-2, 0.3)
    chosen = rng.random(p) < 0.5 if penalty in ("some", "bounds") else np.ones(p, bool)
    l1 = size * spread * chosen * (penalty in ("l1", "both", "some"))
    l2 = size * spread**2 * (penalty in ("l2", "both"))
    lower = np.where(chosen & (penalty == "bounds"), 0, -np.inf)
    upper = np.where(chosen & (penalty == "bounds"), pick(np.inf, 0.5) / spread, np.inf)
    numbers = (np.asarray(v, dtype).astype(float) for v in (weights, copies, offset))
    limits = (np.asarray(v, dtype).astype(float) for v in (l1, l2, lower, upper))
    ties = pick("efron", "breslow")
    return Case(X, start, stop, event, strata, *numbers, ties, *limits, backend, dtype, kinds)


def fit(case):
    X = sparse.csr_array(case.X) if case.backend == "sparse" else case.X
    X = importlib.import_module("torch").asarray(X) if case.backend == "torch" else X
    y = glmcore.Survival(case.stop, case.event, case.start, case.strata)
    given = {"l1": case.l1, "l2": case.l2, "weights": case.weights, "freq_weights": case.copies}
    if np.isfinite([case.lower, case.upper]).any():
        given |= {"lower": case.lower, "upper": case.upper}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        offset = case.offset if case.offset.any() else None
        result = glmcore.fit(X, y, glmcore.Cox(case.ties), offset=offset, **given)
    return result, [w.message for w in caught]


class Judge:
    """The partial likelihood by its definition, in extended precision."""

    def __init__(self, case):
        self.case, self.X, self.w = case, case.X.astype(np.longdouble), case.weights * case.copies
        start = -np.inf if case.start is None else case.start
        self.sets, is_event = [], case.event & (self.w > 0)
        for stratum, time in sorted({*zip(case.strata[is_event], case.stop[is_event])}):
            here = (case.strata == stratum) & (start < time) & (time <= case.stop) & (self.w > 0)
            rows = np.flatnonzero(here)
            self.sets.append((rows, is_event[rows] & (case.stop[rows] == time)))

    def at(self, coef):
        """The loss, its gradient, the size of that gradient's terms, and their rounding / eps."""
        case, loss, sums = self.case, 0.0, np.zeros((3, len(coef)), np.longdouble)
        for rows, dead in self.sets:
            w, first = self.w[rows], rows[dead][0]
            X, offset = self.X[rows] - self.X[first], case.offset[rows] - case.offset[first]
            eta = X @ coef + offset
            m = int(case.copies[rows][dead].sum()) if case.ties == "efron" else 1
            risks = w * np.exp(eta - eta.max()) * (1 - np.arange(m)[:, None] / m * dead)
            totals, mass = risks.sum(axis=1), w[dead].sum()
            expected = mass * (risks / totals[:, None]).mean(axis=0)
            loss += mass * (np.log(totals).mean() + eta.max()) - w[dead] @ eta[dead]
            both = expected + w * dead
            # A row's predictor is known to within the rounding of its terms, about the middle.
            middle = np.median(self.X[(case.strata == case.strata[first]) & (self.w > 0)], axis=0)
            sizes = 1 + abs(self.X[rows] - middle) @ abs(coef) + abs(offset)
            noise = (both * sizes) @ abs(X) + both @ abs(self.X[rows] - middle)
            sums += [(expected - w * dead) @ X, both @ abs(X), noise]
        return float(loss), *sums.astype(float)

    def residual(self, coef, held):
        """The largest violation of the KKT conditions that rounding does not explain."""
        case, (_, gradient, size, noise) = self.case, self.at(coef)
        gradient = gradient + 2 * case.l2 * coef + case.l1 * np.sign(coef)
        rises = np.where(coef < case.upper, -gradient, 0), np.where(coef > case.lower, gradient, 0)
        excess = np.maximum(*rises) - case.l1 * (coef == 0) - 30 * np.finfo(case.dtype).eps * noise
        return np.max(np.where(held | (excess <= 0), 0, excess / (size + case.l1 + 1e-300)))

    def gaps(self):
        """Each event's row less each row at risk then, with the columns at a typical size of 1."""
        pairs = [(self.X[rows[dead], None] - self.X[rows]) for rows, dead in self.sets]
        gaps = np.unique(
            np.vstack([g.reshape(-1, g.shape[-1]) for g in pairs]).astype(float), axis=0
        )
        return gaps / [np.median(abs(g[g != 0])) if g.any() else 1 for g in gaps.T]

    def has_no_optimum(self, held):
        """Whether some free direction puts every event at the top of its risk set."""
        case = self.case
        if not (free := (case.l1 == 0) & (case.l2 == 0) & ~held).any():
            return False
        gaps = self.gaps()[:, free]
        if not len(gaps := gaps[gaps.any(axis=1)]):
            return False
        gaps /= abs(gaps).max(axis=1, keepdims=True)
        ends = [np.where(np.isinf(b), np.sign(b), 0)[free] for b in (case.lower, case.upper)]
        found = optimize.linprog(-gaps.sum(axis=0), -gaps, 0 * gaps[:, 0], bounds=[*zip(*ends)])
        if found.x is None:
            return False
        margins = gaps @ found.x  # the solver's own tolerance is too loose for rows with outliers
        return margins.max() > 1e-6 and bool(np.all(margins >= -1e-9 * (abs(gaps) @ abs(found.x))))

    def is_collinear(self, held):
        """Whether the columns that were left out add nothing to the others, to within rounding."""
        gaps, tol = self.gaps(), np.finfo(self.case.dtype).eps ** 0.5
        gaps /= np.maximum(abs(gaps).max(axis=1, keepdims=True), 1)
        rest = gaps[:, held] - gaps[:, ~held] @ np.linalg.lstsq(gaps[:, ~held], gaps[:, held])[0]
        return abs(rest).max() <= 100 * tol


def run(seed):
    """What became of one problem, and a detail."""
    case = draw(seed)
    try:
        result, caught = fit(case)
        coef, value = np.from_dlpack(result.coef).astype(float), float(result.log_likelihood)
    except Exception as error:
        return "crashed", repr(error)
    if noise := [w for w in caught if isinstance(w, RuntimeWarning)]:
        return "crashed", repr(noise[0])
    judge, kinds = Judge(case), {type(w) for w in caught}
    named = " ".join(str(w) for w in caught if isinstance(w, glmcore.RankWarning))
    held = np.isin(result.names, re.findall(r"x\d+", named))
    with np.errstate(all="ignore"):
        endless, residual = judge.has_no_optimum(held), judge.residual(coef, held)
        loss, spurious = judge.at(coef)[0], held.any() and not judge.is_collinear(held)
    detail = f"{case.X.shape} {case.dtype} {case.kinds}: residual {residual:.1e}; "
    detail += " ".join(str(w)[:110] for w in caught)
    if spurious and case.dtype == "float64":
        return "false claim", f"left out a column that is not collinear; {detail}"
    if result.converged:
        allowed = ALLOWED[case.dtype]
        agrees = abs(loss + value) <= allowed * (abs(loss) + judge.w @ case.event)
        if endless or residual > allowed or not agrees:
            return "false claim", f"no optimum: {endless}; loss {loss}, {-value}; {detail}"
        return "converged", detail
    if not kinds & {glmcore.ConvergenceWarning, glmcore.SeparationWarning}:
        return "false claim", "did not converge, and did not warn"
    if endless and glmcore.SeparationWarning not in kinds:
        return "no optimum exists, and the fit names no culprit", detail
    return ("no optimum exists, and the fit says so" if endless else "did not converge"), detail
