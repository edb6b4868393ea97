"""The models that every backend fits, and that R has fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import data

POSITIVE_LINKS = ("log", "identity", "inverse", "sqrt", "softplus")
SHARE_LINKS = ("logit", "probit", "cloglog", "cauchit")
LINKS = {
    "gaussian": POSITIVE_LINKS + SHARE_LINKS,
    "binomial": POSITIVE_LINKS + SHARE_LINKS,
    **dict.fromkeys(["poisson", "gamma", "inverse_gaussian", "tweedie", "nb2"], POSITIVE_LINKS),
}
PAIRS = [(family, link) for family, links in LINKS.items() for link in links]
SHAPE, POWER = 1.5, 1.4  # of "nb2" and "tweedie"
N_PENALTIES, MIN_RATIO = 6, 0.03

FACTOR = (0.0, 2.0, 1.0, 0.5, 1.0, 3.0)


@dataclass(frozen=True)
class Case:
    name: str
    source: Callable[[], data.Sample]
    family: str
    link: str
    model: str = "fit"  # a key of `models.MODELS`
    # The penalty, as a share of the least lasso penalty at which glmnet keeps no coefficient.
    share: float = 0.0
    l1_ratio: float = 1.0
    factor: tuple[float, ...] | None = None
    lower: tuple[float, ...] | float | None = None
    upper: tuple[float, ...] | float | None = None
    roughness: float = 0.0  # times the squared differences of neighbouring coefficients
    standardize: bool = False
    intercept: bool = True
    weighted: bool = False
    offset: bool = False
    batch: str | None = None  # "rows" cuts the data in three; "weights" weighs it in three ways
    inflation_link: str | None = None
    inflation_columns: tuple[int, ...] = ()  # those of X that make Z
    l1: float = 0.0  # on both parts of a zero-inflated model
    smooth: tuple[int, ...] = ()
    smoothing: float | None = None
    # 0 runs on every target and kind of matrix, 1 on most, and 2 where it is cheap; see grid.py.
    depth: int = 2

    def __str__(self):
        return self.name

    def arrays(self):
        """X, y, and the weights and offset if there are any."""
        X, y, weights = data.load(self.source)
        rows = np.arange(len(y))
        if self.weighted:  # with some zeros
            weights = rows % 5 / 2 * (1 if weights is None else weights)
        if self.batch == "weights":
            weights = np.stack([1.0 + rows % k for k in (1, 2, 3)])
        offset = np.cos(rows) / 4 if self.offset else None
        found = {"X": X, "y": y, "weights": weights, "offset": offset}
        if self.inflation_columns:
            found["Z"] = X[:, self.inflation_columns]
        found = {name: array for name, array in found.items() if array is not None}
        if self.batch == "rows":
            return {name: np.stack([a[k::3] for k in range(3)]) for name, a in found.items()}
        return found

    def l2_matrix(self):
        differences = np.diff(np.eye(data.load(self.source).X.shape[1]), axis=0)
        return self.roughness * differences.T @ differences


def _families_and_links():
    for family, link in PAIRS:
        source = data.diabetes
        if family == "binomial" or link in SHARE_LINKS:
            source = data.star98
        elif family in ("poisson", "tweedie", "nb2"):
            source = data.randhie
        plain = Case(f"{family}-{link}", source, family, link)
        yield plain
        yield replace(plain, name=f"{plain}-elastic_net", share=0.1, l1_ratio=0.6, standardize=True)


def _options():
    bounds = {"lower": (-0.01, -0.3, -0.2, 0, -0.01, -1), "upper": (1, 0, 0.05, 0.2, 0.02, 0.5)}
    lasso = {"share": 0.1, "standardize": True}
    options = {
        "plain": {},
        "weights-offset": {"weighted": True, "offset": True},
        "no_intercept": {"intercept": False},
        "lasso": {"share": 0.03},
        "lasso-standardize": lasso,
        "lasso-no_intercept": {"share": 0.01, "intercept": False},
        "lasso-factors": {**lasso, "factor": FACTOR},
        "ridge": {**lasso, "l1_ratio": 0.0},
        "l2_matrix": {"roughness": 300.0},
        "bounds": bounds,
        "everything": {
            **lasso,
            **bounds,
            "l1_ratio": 0.5,
            "factor": FACTOR,
            "weighted": True,
            "offset": True,
        },
    }
    for source, family, link in (
        (data.diabetes, "gaussian", "identity"),
        (data.anes96, "binomial", "logit"),
        (data.randhie, "poisson", "log"),
        (data.diabetes, "gamma", "log"),
    ):
        for name, chosen in options.items():
            depth = {"poisson-everything": 0, "poisson-weights-offset": 1}.get(
                f"{family}-{name}", 2
            )
            yield Case(
                f"{source.__name__}-{family}-{name}", source, family, link, **chosen, depth=depth
            )


def _models():
    counts = Case("", data.randhie, "poisson", "log", depth=1)
    votes = Case("", data.anes96, "binomial", "logit", standardize=True)
    wide = replace(votes, source=data.cancer_wide)
    rich = {"weighted": True, "offset": True, "standardize": True, "factor": FACTOR}
    inflated = replace(
        counts, model="zero_inflated", inflation_link="logit", inflation_columns=(0, 4)
    )
    curves = Case("", data.diabetes, "gaussian", "identity", "gam", smooth=(2, 5))
    return [
        replace(inflated, name="zero_inflated-poisson", weighted=True, offset=True),
        replace(inflated, name="zero_inflated-probit", inflation_link="probit", depth=2),
        replace(inflated, name="zero_inflated-lasso", l1=12.0, depth=2),
        replace(
            inflated,
            name="zero_inflated-nb2",
            family="nb2",
            source=data.fair,
            inflation_columns=(0, 2),
            depth=2,
        ),
        replace(
            counts, name="gam-poisson", model="gam", smooth=(2, 4), smoothing=0.01, offset=True
        ),
        replace(curves, name="gam-gaussian", smoothing=1e-3, weighted=True),
        replace(curves, name="gam-gaussian-reml"),
        replace(counts, name="gam-poisson-reml", model="gam", smooth=(4,), depth=2),
        replace(counts, name="batch-weights", batch="weights", share=0.1),
        replace(counts, name="batch-rows", batch="rows"),
        replace(counts, name="path-poisson", model="path", l1_ratio=0.5, **rich),
        replace(votes, name="path-binomial", model="path"),
        replace(wide, name="path-wide", model="path", l1_ratio=0.8),
        replace(
            counts, name="cv-poisson", model="cv", weighted=True, offset=True, standardize=True
        ),
        Case("cv-gaussian", data.diabetes, "gaussian", "identity", "cv", standardize=True),
        replace(counts, name="shape-nb2", model="shape", family="nb2", weighted=True, offset=True),
        replace(counts, name="shape-nb2-sqrt", model="shape", family="nb2", link="sqrt", depth=2),
        replace(counts, name="shape-nb1", model="shape", family="nb1", depth=2),
        replace(wide, name="wide-lasso", share=0.1, depth=1),
        replace(
            votes, name="digits-elastic_net", source=data.digits, share=0.05, l1_ratio=0.5, depth=1
        ),
        replace(counts, name="tall-poisson", source=data.randhie_tall, depth=2),
        replace(counts, name="tall-lasso", source=data.randhie_tall, share=0.05, depth=2),
    ]


CASES = {case.name: case for case in (*_families_and_links(), *_options(), *_models())}
