"""The benchmark problems: the standard workloads, variants, the sweep's cells, and targets."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from . import workloads


def sparse_text_tenth(seed=0):
    """sparse_text at a tenth of its penalty, where thousands of coefficients are nonzero."""
    problem = workloads.sparse_text(seed)
    return replace(problem, l1=problem.l1 / 10)


def tiny(seed=0):
    """200 x 5, logistic, unpenalized: the cost of a call."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 5))
    y = rng.binomial(1, expit(X @ rng.normal(0, 0.5, 5))).astype(float)
    return workloads.Workload(X, y, "binomial")


def cell(kind, family, job, n, p, seed=0):
    """A job of the sweep: a lasso, its path of 50 penalties, that path with five folds, or a ridge.

    A family such as ``10classes`` is the multinomial.
    """
    rng = np.random.default_rng([seed, n, p])
    k = min(max(p // 5, 3), n // 10, 50)  # the true coefficients
    X, chosen = _columns(rng, kind, n, p, k)
    classes = int(family.removesuffix("classes")) if family.endswith("classes") else 0
    eta = X[:, chosen] @ rng.standard_normal((k, classes) if classes else k)
    eta = np.clip((eta - eta.mean(axis=0)) / eta.std(axis=0), -3, 3)
    if classes:
        y, family = workloads._classes(rng, eta), "multinomial"
        y[:classes] = np.arange(classes)
        largest = max(workloads._l1_max(X, 1.0 * (y == c)) for c in range(classes))
    else:
        draws = {"gaussian": rng.normal, "binomial": lambda m: rng.binomial(1, expit(1.5 * m))}
        y = draws.get(family, lambda m: rng.poisson(np.exp(0.6 * m)))(eta).astype(float)
        largest = workloads._l1_max(X, y)
    X = X.astype("float32") if kind == "float32" else X
    if job == "ridge":  # scikit-learn's default
        return workloads.Workload(X, y, family, l2=0.5)
    grid = largest * np.geomspace(1, 0.01 if n > p and not classes else 0.05, 50)
    folds = np.arange(n) % 5 if job == "cv" else None
    return workloads.Workload(X, y, family, l1=grid[35] if job == "fit" else grid, folds=folds)


def _columns(rng, kind, n, p, k):
    """X, and k of its columns.

    Dense columns have correlation 0.5 with their neighbours. Sparse rows have Zipf word counts.
    Those in float32 have a decaying spectrum and rows of unit length, as embeddings do.
    """
    if kind == "dense":
        return workloads._correlated(rng, n, p, 0.5), rng.choice(p, k, replace=False)
    if kind == "float32":
        mixing = rng.standard_normal((p, p)) / np.sqrt(np.arange(1.0, p + 1))[:, None]
        X = rng.standard_normal((n, p)) @ mixing
        return X / np.linalg.norm(X, axis=1, keepdims=True), rng.choice(p, k, replace=False)
    words, frequency = min(max(p // 25, 2), 20), 1 / (np.arange(p) + 20.0)
    columns = rng.choice(p, n * words, p=frequency / frequency.sum()).astype(np.int32)
    rows = np.repeat(np.arange(n, dtype=np.int32), words)
    X = sp.csr_array((np.ones(n * words), (rows, columns)), shape=(n, p))
    return X, rng.choice(min(p, 5 * k), k, replace=False)


def make(name, seed):
    """A workload by its name, or a `cell` by one such as ``dense-poisson-cv-1000-50``."""
    if "-" in name:
        *words, n, p = name.split("-")
        return cell(*words, int(n), int(p), seed)
    return (globals().get(name) or getattr(workloads, name))(seed)


BACKENDS = ["glmcore-torch", "glmcore-jax"]
SOLVERS = {
    "probit": ["statsmodels", "tfp", "glmcore.compat.tfp", *BACKENDS],
    "logistic_correlated": ["newton-cholesky", "glum"],
    "logistic_l1": [
        *("glum", "skglm", "liblinear", "adelie", "glmnet", "tfp", "glmcore.compat.tfp"),
        *BACKENDS,
    ],
    "sparse_text": ["skglm", "liblinear", "adelie", "glmnet"],
    "sparse_text_tenth": ["liblinear"],
    "wide_path": ["adelie", "glmnet", *BACKENDS],
    "tall_path": ["adelie", "glmnet"],
    "many_small": ["statsmodels"],
    "insurance": ["glum"],
    "zero_inflated": ["statsmodels"],
    "tiny": ["statsmodels"],
    "gaussian_path": ["lasso"],
    "gaussian_cv": ["lasso"],
    "small_cv": ["glmnet"],
    "small_logistic_cv": ["glmnet"],
    "least_squares": ["ridge"],
    "sparse_path": ["glmnet"],
    "titles_cv": ["glmnet"],
    "insurance_path": ["glum"],
    "genes": ["statsmodels"],
    "multinomial": ["LogisticRegression"],
    "multinomial_path": ["glmnet"],
    "cox": ["coxph"],
    "group_path": ["adelie"],
    "probe": ["LogisticRegression", "glmcore-torch"],
    "binary_probe": ["LogisticRegression", "glmcore-torch"],
}

# (problem, solver, the solver it is measured against, the largest time ratio allowed)
TARGETS = [
    ("probit", "glmcore", "statsmodels", 0.15),
    ("logistic_correlated", "glmcore", "newton-cholesky", 0.3),
    ("logistic_l1", "glmcore", "glum", 0.33),
    ("logistic_l1", "glmcore", "adelie", 0.9),
    ("sparse_text", "glmcore", "skglm", 0.7),
    ("sparse_text", "glmcore", "adelie", 1.0),
    ("sparse_text_tenth", "glmcore", "liblinear", 1.5),
    ("wide_path", "glmcore", "adelie", 1.0),
    ("tall_path", "glmcore", "adelie", 0.3),
    ("many_small", "glmcore", "statsmodels", 0.04),
    ("insurance", "glmcore", "glum", 0.7),
    ("zero_inflated", "glmcore", "statsmodels", 0.1),
    ("tiny", "glmcore", "statsmodels", 1.3),
    ("gaussian_path", "glmcore", "lasso", 0.9),
    ("gaussian_cv", "glmcore", "lasso", 0.4),
    ("small_cv", "glmcore", "glmnet", 1.0),
    ("small_logistic_cv", "glmcore", "glmnet", 1.5),
    ("least_squares", "glmcore", "ridge", 0.7),
    ("sparse_path", "glmcore", "glmnet", 1.0),
    ("titles_cv", "glmcore", "glmnet", 1.0),
    ("insurance_path", "glmcore", "glum", 0.25),
    ("genes", "glmcore", "statsmodels", 0.07),
    ("multinomial", "glmcore", "LogisticRegression", 1.0),
    ("multinomial_path", "glmcore", "glmnet", 1.0),
    ("cox", "glmcore", "coxph", 0.4),
    ("group_path", "glmcore", "adelie", 2.0),
    ("probe", "glmcore", "LogisticRegression", 0.8),
    ("binary_probe", "glmcore", "LogisticRegression", 0.8),
    ("probe", "glmcore-torch", "glmcore", 1.5),
    ("binary_probe", "glmcore-torch", "glmcore", 1.5),
    ("probit", "glmcore.compat.tfp", "tfp", 1.0),
    ("logistic_l1", "glmcore.compat.tfp", "tfp", 1.0),
    *(
        (problem, backend, "glmcore", limit)
        for problem, on_jax in (("probit", 4.0), ("logistic_l1", 4.0), ("wide_path", 3.0))
        for backend, limit in zip(BACKENDS, (2.5, on_jax))
    ),
]
