"""Small random problems, with an objective and a gradient that owe nothing to glmcore."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

import glmcore
from glmcore.data.options import Options
from glmcore.data.reading import read
from glmcore.fitting.pipeline import set_up_glm

from .autodiff import Torch
from .densities import DENSITIES, HOST, INVERSE_LINKS, log_prob
from .models import family_of
from .tolerances import condition_of, optimum

CONVEX = [
    ("gaussian", "identity"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("poisson", "log"),
    ("gamma", "log"),
    ("nb2", "log"),
]


def problem_of(X, y, family, weights=None, offset=None):
    """The solver's own view of some data, with no intercept, so that theta is the coefficients."""
    data = read(X, y, family, [Options(intercept=False)], weights=weights, offset=offset)
    return set_up_glm(data).objective


@dataclass(frozen=True)
class Lasso:
    """An elastic-net problem with no intercept. Its first column is unpenalized."""

    name: str
    link: str
    X: np.ndarray
    y: np.ndarray
    l1: np.ndarray
    l2: float

    def __repr__(self):
        return (
            f"<Lasso: {self.name}, {self.link}, {self.X.shape}, l1 {self.l1[1]:.3g}, l2 {self.l2}>"
        )

    @property
    def family(self):
        return family_of(self.name, self.link)

    @property
    def tolerance(self):
        return optimum(condition=condition_of(self.X))

    def fit(self, **changes):
        given = {"X": self.X, "y": self.y, "l1": self.l1, "l2": self.l2, "intercept": False}
        fit = glmcore.fit(family=self.family, **given | changes)
        assert fit.converged
        return fit

    def smooth(self, coef):
        loss = -log_prob(HOST, self.name, self.link, self.y, self.X @ coef).sum()
        return loss + self.l2 * coef @ coef

    def objective(self, coef):
        return self.smooth(coef) + self.l1 @ abs(coef)

    def rows(self, coef):
        """The first and second derivative of each row's loss, by autodiff."""

        def loss(m, eta, y):
            return -log_prob(m, self.name, self.link, y, eta)

        return Torch().elementwise(loss, self.X @ coef, self.y)[1:]

    def gradient(self, coef):
        return self.X.T @ self.rows(coef)[0] + 2 * self.l2 * coef


def lasso(seed, pair, share, l2, n=80, p=6):
    """Correlated columns, half of them with no effect. ``share`` is of the largest useful l1."""
    rng, (name, link) = np.random.default_rng(seed), pair
    X = (rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1))) / 2
    truth = np.where(np.arange(p) < 3, rng.uniform(-1, 1, p), 0.0)
    y = DENSITIES[name].draw(rng, INVERSE_LINKS[link](HOST, X @ truth), 1.0, n).astype(float)
    largest = abs(Lasso(name, link, X, y, None, 0.0).gradient(np.zeros(p))).max()
    l1 = share * largest * rng.uniform(0.5, 1.5, p) * (np.arange(p) > 0)
    return Lasso(name, link, X, y, l1, l2)


def lassos(**size):
    seeds, shares = st.integers(0, 2**32 - 1), st.floats(0.05, 0.6)
    fixed = {name: st.just(value) for name, value in size.items()}
    return st.builds(
        lasso, seeds, st.sampled_from(CONVEX), shares, st.sampled_from([0.0, 0.7]), **fixed
    )
