"""Dependence that is exact or within rounding, and columns that are constant."""

import numpy as np
import pytest

import glmcore
from glmcore.backend import to_numpy

from .exact import agree, estimates, least_squares, polynomial, solved, with_ones

pytestmark = pytest.mark.filterwarnings("error")


def test_a_dependent_column_among_ill_conditioned_ones(eager):
    X, y = polynomial()
    with pytest.warns(glmcore.RankWarning, match=r"coefficient 0: x4\. "):
        fit = glmcore.fit(eager(np.insert(X, 4, X[:, 1] / 3 - X[:, 3], axis=1)), eager(y))
    agree(estimates(fit), np.insert(least_squares().beta, 5, 0), 7)
    agree(fit.std_errors(), np.insert(least_squares().errors, 5, np.nan), 9)
    assert float(fit.df_residual) == 71


def dependent(kind, rng, n=5000):
    """Columns whose last is a combination of the others and the intercept."""
    if kind == "dummies":
        return np.eye(4)[rng.integers(0, 4, n)]
    if kind == "shares":
        return rng.dirichlet([2, 3, 4], n)
    if kind == "text":
        return np.char.mod("%.15g", 100 + rng.dirichlet([2, 3, 4], n)).astype(float)
    Z = rng.normal(100, 1, (n, 3)).astype("float32")
    return np.column_stack([Z, Z @ np.float32([0.3, 1.7, -0.9])])


@pytest.mark.parametrize("kind", ["dummies", "shares", "text", "float32"])
def test_rounding_is_not_taken_for_a_signal(kind, any_eager, rng):
    X = dependent(kind, rng).astype(float)
    y = X[:, 0] + rng.normal(size=len(X))
    with pytest.warns(glmcore.RankWarning, match=rf"coefficient 0: x{X.shape[1] - 1}\. "):
        fit = glmcore.fit(any_eager(X), any_eager(y))
    any_eager.check(fit.coef, np.append(np.linalg.lstsq(with_ones(X[:, :-1]), y)[0][1:], 0))


def test_float32_that_cannot_tell_advises_float64():
    t = np.arange(2005, 2025.0)
    with pytest.warns(glmcore.RankWarning, match=r"x2\. .*use float64") as caught:
        glmcore.fit((t[:, None] ** [1, 2, 3]).astype("float32"), np.sin(t).astype("float32"))
    assert "remove" not in str(caught[0].message)


def test_separation_names_its_own_column():
    X, y = polynomial("poisson")
    level = np.arange(82) < 5
    with pytest.warns(glmcore.SeparationWarning, match="separated by x0:"):
        glmcore.fit(np.column_stack([level, X]), y * ~level, "poisson")


def test_duplicates_within_bounds_count_once(eager, rng):
    x, z = rng.normal(size=(2, 30))
    y = x + z + rng.normal(size=30)
    fit = glmcore.fit(eager(np.column_stack([x, x, z])), eager(y), lower=-10, upper=10)
    assert float(fit.df_residual) == 27
    agree(to_numpy(fit.std_errors())[-1], solved(with_ones(np.c_[x, z]), y).errors[-1], 6)


@pytest.mark.parametrize("constant", [1.0, 0.1, -1e3])
def test_a_standardized_constant_is_unpenalized(constant, eager, rng):
    x = rng.normal(size=30)
    y = 5 + x + rng.normal(size=30)
    X, options = np.c_[constant + 0 * x, x, 0 * x], {"intercept": False, "standardize": True}
    pull = (x - x.mean()) @ y
    slope = pull / (32 * x.var())
    fit = glmcore.fit(eager(X), eager(y), l2=1, **options)
    agree(fit.coef, [(y.mean() - slope * x.mean()) / constant, slope, 0], 7)
    path = glmcore.fit_path(eager(X), eager(y), n_penalties=3, l1_ratio=0.5, **options)
    agree(path.l1[0], pull / x.std(), 7)
    agree(path[0].coef, [y.mean() / constant, 0, 0], 7)


def test_the_gradient_with_a_standardized_constant(rng):
    import torch

    X, y = torch.tensor(with_ones(rng.normal(size=(12, 1)))), torch.tensor(rng.normal(size=12))

    def coef(weights, l2):
        return glmcore.fit(X, y, weights=weights, l2=l2, intercept=False, standardize=True).coef

    given = (torch.tensor(v, requires_grad=True) for v in (rng.uniform(1, 2, 12), np.ones(2)))
    assert torch.autograd.gradcheck(coef, tuple(given))
