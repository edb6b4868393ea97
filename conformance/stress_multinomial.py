"""Random multinomial problems, and a judge that shares no code with glmcore."""

import warnings
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import glmcore

ALLOWED = {"float64": 2e-7, "float32": 2e-4}  # as for the other families
PENALTIES = ("none", "none", "ridge", "lasso", "lasso", "net", "grouped", "groups", "matrix")


def draw(seed):
    rng = np.random.default_rng([seed, 17])
    K, n = int(rng.choice([2, 3, 3, 4, 5, 6, 9])), int(rng.choice([25, 60, 200, 700]))
    p, penalty = int(rng.choice([1, 2, 4, 9, 30, 70])), str(rng.choice(PENALTIES))
    p = min(p, max(n // (4 * K), 2)) if penalty == "none" else p
    dtype = "float32" if rng.random() < 0.15 else "float64"
    X = rng.normal(size=(n, p)) + rng.choice([0, 1, 5]) * rng.normal(size=(n, 1))
    if sparse := rng.random() < 0.25:
        X = (X if rng.random() < 0.5 else np.ones_like(X)) * (rng.random((n, p)) < 0.25)
    eta = X / (X.std(axis=0) + 1e-9) @ rng.normal(size=(p, K)) / np.sqrt(p)
    eta = rng.choice([0.3, 1, 4]) * eta + rng.choice([0, 1.5]) * rng.normal(size=K)
    intercept = rng.random() < 0.85
    if dtype == "float64" and rng.random() < 0.3:
        X = X * 10.0 ** rng.uniform(-4, 4, p)
    if dtype == "float64" and intercept and rng.random() < 0.2:
        X[:, 0] += 1e5 * X[:, 0].std()
    if dtype == "float64" and rng.random() < 0.1:
        X[rng.integers(n), -1] *= 1e4
    if p > 2 and rng.random() < 0.2:
        X[:, 1] = [X[:, 2], 0 * X[:, 2], 1 + 0 * X[:, 2]][rng.integers(3)]

    shares = np.exp(eta - eta.max(axis=1, keepdims=True))
    is_counts = rng.random() < 0.2
    trials = rng.integers(0, 9, n) if is_counts else np.ones(n, int)
    counts = rng.multinomial(trials, shares / shares.sum(axis=1, keepdims=True)).astype(float)
    counts[:K] = np.eye(K)
    weights = [np.ones(n), rng.integers(0, 4, n) + 0.0, np.exp(2 * rng.normal(size=n))]
    weights = weights[rng.choice(3, p=[0.6, 0.2, 0.2])]
    weights[:K] = np.maximum(weights[:K], 1)
    X, weights = (v.astype(dtype).astype(float) for v in (X, weights))
    case = SimpleNamespace(X=X, counts=counts, weights=weights, is_counts=is_counts, dtype=dtype)
    case.sparse, case.intercept, case.penalty = sparse, intercept, penalty
    return _with_penalty(case, rng)


def _with_penalty(case, rng):
    (_, p), kind = case.X.shape, case.penalty
    case.standardize = case.intercept and kind != "matrix" and rng.random() < 0.25
    w = case.weights * case.counts.sum(axis=1)
    spread = np.sqrt(w @ (case.X - w @ case.X / w.sum()) ** 2 / w.sum())
    case.spread = np.where(spread > 1e-12 * abs(case.X).max(axis=0), spread, 1.0)
    unit = np.ones(p) if case.standardize else case.spread
    free = (rng.random(p) < 0.3) & (np.arange(p) < 3) & (np.arange(p) > 0) & (rng.random() < 0.3)
    size = np.sqrt(w.sum()) * 10 ** rng.uniform(-6 if case.dtype == "float64" else -1.5, 0.3)
    l1, l2 = size * unit * ~free, 10 ** rng.uniform(-3, 1.5) * unit**2 * ~free
    case.l1 = l1 * (kind in ("lasso", "net", "grouped") or (kind != "ridge" and rng.random() < 0.3))
    case.l1 = case.l1 * (kind != "none")
    case.l2 = np.diag(l2 * (kind in ("ridge", "net", "matrix")))
    if kind == "matrix":
        root = np.sqrt(l2)
        case.l2 = case.l2 + np.outer(root, root) * rng.random()
    case.groups = rng.integers(0, max(p // 2, 1), p) if kind == "groups" else None
    case.l1_group = size * np.median(unit)
    bounded = rng.random() < 0.12 and case.groups is None and kind != "grouped" and not free.any()
    case.lower = np.where(bounded & (rng.random(p) < 0.6), 0.0, -np.inf)
    case.by_path = case.l1.any() and case.groups is None and rng.random() < 0.3
    return case


def fit(case):
    X, y = case.X.astype(case.dtype), case.counts if case.is_counts else case.counts.argmax(axis=1)
    more = {} if case.groups is None else {"groups": case.groups, "l1_group": case.l1_group}
    more |= {"l1": [9, 3, 1], "penalty_factor": case.l1} if case.by_path else {"l1": case.l1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = (glmcore.fit_path if case.by_path else glmcore.fit)(
            sp.csr_array(X) if case.sparse else X,
            y,
            glmcore.Multinomial(grouped=case.penalty == "grouped"),
            l2=case.l2 if case.penalty == "matrix" else case.l2.diagonal(),
            weights=case.weights,
            intercept=case.intercept,
            standardize=case.standardize,
            lower=case.lower if np.isfinite(case.lower).any() else None,
            **more,
        )
    return result[-1] if case.by_path else result, [w.message for w in caught]


def residual(case, coef, intercept):
    """The largest violation of the optimality conditions, as a cosine, in extended precision."""
    X, B, b = (np.asarray(v, np.longdouble) for v in (case.X, coef, intercept))
    trials, eps = case.counts.sum(axis=1), np.finfo(case.dtype).eps
    w, eta = case.weights * trials, X @ B.T + b
    P = np.exp(eta - eta.max(axis=1, keepdims=True))
    P /= P.sum(axis=1, keepdims=True)
    R = P - case.counts / np.maximum(trials, 1)[:, None]
    Z = X - w @ X / w.sum(dtype=X.dtype) * case.intercept
    Z = np.column_stack([np.full(len(X), float(case.intercept)), Z * (abs(Z) > 1e-17 * abs(X))])
    norms = np.sqrt(w @ np.where(Z.any(axis=0), Z, 1) ** 2)  # a matrix may tie in an empty column
    # Rounding the estimates to their dtype moves each predictor by this much.
    blur = 8 * eps * (1 + abs(X) @ abs(B).T + abs(b)).max(axis=1, keepdims=True)
    noise = (w[:, None] * blur * (P * (1 - P) + abs(R))).T @ abs(Z)
    scale = np.sqrt(w @ R**2)[:, None] * norms + noise / ALLOWED[case.dtype] + 1e-300

    unit = case.spread if case.standardize else np.ones(B.shape[1])
    B, G = B * unit, (w[:, None] * R).T @ Z
    slopes = G[:, 1:] / unit + 2 * B @ case.l2
    l1 = 0 * case.l1 if case.penalty == "grouped" else case.l1
    excess = np.where(B == 0, np.maximum(abs(slopes) - l1, 0), abs(slopes + l1 * np.sign(B)))
    excess = np.where((B == 0) & (case.lower == 0), np.maximum(-slopes - l1, 0), excess)
    for at, weight in _groups(case, len(B)):
        if (length := np.sqrt((B[:, at] ** 2).sum())) > 0:
            tilted = slopes[:, at] + weight * B[:, at] / length + l1[at] * np.sign(B[:, at])
            excess[:, at] = np.where(B[:, at] == 0, excess[:, at], abs(tilted))
        elif (pull := np.sqrt((excess[:, at] ** 2).sum())) > 0:
            excess[:, at] *= max(1 - weight / pull, 0)
    sizes = 8 * eps * (2 * abs(B) @ abs(case.l2) + case.l1) * unit / ALLOWED[case.dtype]
    ratios = np.column_stack([abs(G[:, 0]), excess * unit]) / (
        scale + np.pad(sizes, [(0, 0), (1, 0)])
    )
    return float(ratios[case.penalty == "none" :].max())


def _groups(case, K):
    if case.penalty == "grouped":
        return [([j], weight) for j, weight in enumerate(case.l1) if weight]
    labels = () if case.groups is None else np.unique(case.groups)
    members = [np.flatnonzero(case.groups == label) for label in labels]
    return [(at, case.l1_group * np.sqrt(K * len(at))) for at in members]


def is_separated(case):
    """Whether some free direction lets no class gain on one that was seen, and some class lose."""
    free = (case.l1 == 0) & (case.l2.diagonal() == 0) & (case.groups is None)
    rows, seen = np.nonzero((case.counts > 0) & (case.weights > 0)[:, None])
    X = case.X[:, free] - np.median(case.X[rows][:, free], axis=0) * case.intercept
    X = np.column_stack([np.full(len(X), float(case.intercept)), X])[rows]
    sizes = np.array([np.median(abs(x[x != 0])) if x.any() else 1.0 for x in X.T])
    X, K = X / sizes, case.counts.shape[1]
    X /= np.maximum(abs(X).max(axis=1, keepdims=True), 1)
    gaps = (np.eye(K)[seen][:, None, 1:] - np.eye(K)[:, 1:]).reshape(-1, K - 1)
    margins = (gaps[:, :, None] * np.repeat(X, K, axis=0)[:, None, :]).reshape(len(gaps), -1)
    least = np.tile(np.r_[-1, np.maximum(case.lower[free], -1)], K - 1)
    bounds = np.column_stack([least, np.ones_like(least)])
    found = linprog(
        -margins.sum(axis=0), sp.csr_array(-margins), np.zeros(len(gaps)), bounds=bounds
    )
    moves = margins @ found.x
    return moves.max() > 1e-6 and moves.min() > -1e-9 * moves.max()


def is_settled(case, coef, intercept):
    """Whether a shift that the objective leaves open has followed the documented rule."""
    if case.penalty == "none":
        return not (coef[0].any() or intercept[0])
    eps, K = np.sqrt(np.finfo(case.dtype).eps), len(coef)
    plain = (case.l2.diagonal() == 0) & (case.lower < 0) & (case.penalty in ("lasso", "net"))
    middle = np.where(case.l1 > 0, np.median(coef, axis=0), coef.mean(axis=0))
    level = abs(middle) <= eps * abs(coef).max(axis=0)
    return level[plain].all() and abs(intercept.sum()) <= K * eps * (1 + abs(intercept).max())


def run(seed):
    """What became of one problem, and a detail."""
    case = draw(seed)
    try:
        result, caught = fit(case)
    except Exception as error:
        return "crashed", repr(error)
    if noise := [w for w in caught if isinstance(w, RuntimeWarning)]:
        return "crashed", repr(noise[0])
    with np.errstate(all="ignore"):
        error, endless = residual(case, result.coef, result.intercept), is_separated(case)
    detail = f"{case.penalty} {case.dtype} {result.coef.shape}, residual {error:.1e}; "
    detail += " ".join(str(w)[:110] for w in caught)
    if result.converged:
        valid = (
            is_settled(case, result.coef, result.intercept) and (result.coef >= case.lower).all()
        )
        if endless or not valid or not error <= ALLOWED[case.dtype]:
            return "false claim", f"no optimum: {endless}; valid: {valid}; {detail}"
        return "converged", detail
    if not any(
        isinstance(w, glmcore.ConvergenceWarning | glmcore.SeparationWarning) for w in caught
    ):
        return "false claim", "did not converge, and did not warn"
    return ("no optimum exists, and the fit says so" if endless else "did not converge"), detail
