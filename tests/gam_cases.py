"""The data sets on which additive models are compared with mgcv."""

import numpy as np
from statsmodels.datasets import anes96, fair


def simulated(family, n=400):
    """A wave, a bump, a column with no effect and a linear column."""
    random = np.random.RandomState(3)  # NumPy keeps this stream the same in every version
    X = random.uniform(size=(n, 4))
    eta = np.sin(2 * np.pi * X[:, 0]) + 4 * (X[:, 1] - 0.4) ** 2 + 0.5 * X[:, 3]
    mean = np.exp(eta)
    draw = {
        "gaussian": lambda: eta + 0.5 * random.normal(size=n),
        "binomial": lambda: 1.0 * (random.uniform(size=n) < mean**2 / (3 + mean**2)),
        "poisson": lambda: random.poisson(mean),
        "gamma": lambda: random.gamma(4, mean / 4),
        "negative_binomial": lambda: random.negative_binomial(3, 3 / (3 + mean)),
    }
    return X, draw[family]()


def case(name):
    """X, y and the other arguments of a fit. The first three columns are smoothed."""
    if name == "votes":
        frame = anes96.load_pandas().data
        X, y = frame[["age", "income", "logpopul", "selfLR"]], frame["vote"]
        return X.to_numpy(), y.to_numpy(), {"family": "binomial"}
    if name == "affairs":  # six or seven distinct values in each column
        frame = fair.load_pandas().data
        X = frame[["age", "yrs_married", "educ", "rate_marriage"]]
        return X.to_numpy(), 1.0 * (frame["affairs"] > 0).to_numpy(), {"family": "binomial"}
    family = {"probit": "binomial", "weighted": "gaussian", "cyclic": "poisson"}.get(name, name)
    X, y = simulated(family)
    more = {
        "probit": {"link": "probit"},
        "weighted": {"weights": 1.0 + np.arange(len(y)) % 4, "offset": X[:, 3] ** 2},
    }
    return X, y, {"family": family, **more.get(name, {})}


EXACT = ["gaussian", "weighted", "binomial", "probit", "poisson", "cyclic", "votes", "affairs"]
NEAR = ["gamma", "negative_binomial"]  # mgcv estimates their second parameter in another way


def every(n):
    """The rows whose predictions are stored."""
    return slice(0, n, n // 50)
