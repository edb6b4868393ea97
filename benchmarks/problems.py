"""The benchmark problems: the standard workloads, two variants, and the targets set on them."""

from dataclasses import replace

import numpy as np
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


def make(name, seed):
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
}

# (problem, solver, the solver it is measured against, the largest time ratio allowed)
TARGETS = [
    ("probit", "glmcore", "statsmodels", 0.15),
    ("logistic_correlated", "glmcore", "newton-cholesky", 0.3),
    ("logistic_l1", "glmcore", "glum", 0.33),
    ("logistic_l1", "glmcore", "adelie", 1.0),
    ("sparse_text", "glmcore", "skglm", 0.7),
    ("sparse_text", "glmcore", "adelie", 1.0),
    ("sparse_text_tenth", "glmcore", "liblinear", 1.5),
    ("wide_path", "glmcore", "adelie", 1.0),
    ("tall_path", "glmcore", "adelie", 0.3),
    ("many_small", "glmcore", "statsmodels", 0.05),
    ("insurance", "glmcore", "glum", 0.7),
    ("zero_inflated", "glmcore", "statsmodels", 0.1),
    ("tiny", "glmcore", "statsmodels", 1.0),
    ("probit", "glmcore.compat.tfp", "tfp", 1.0),
    ("logistic_l1", "glmcore.compat.tfp", "tfp", 1.0),
    *(
        (problem, backend, "glmcore", limit)
        for problem, on_jax in (("probit", 4.0), ("logistic_l1", 4.0), ("wide_path", 3.0))
        for backend, limit in zip(BACKENDS, (2.5, on_jax))
    ),
]
