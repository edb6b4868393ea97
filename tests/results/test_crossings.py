"""Features that meet: each case once gave a wrong number, or an error that missed its cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmcore

rng = np.random.default_rng(1)
N = 90
FRAME = pd.DataFrame({"x": rng.normal(size=N), "year": rng.integers(2005, 2021, N) * 1.0})
FRAME["k"], FRAME["arm"] = np.arange(N) % 3, np.tile(["drug", "placebo"], N // 2)
FRAME["y"] = rng.poisson(np.exp(1 + 0.4 * FRAME.x))
FRAME["cost"] = FRAME.y * rng.gamma(4, 0.5, N)


def test_the_slope_of_a_cubic_in_years_keeps_its_digits():
    fit = glmcore.fit("y ~ year + I(year**2) + I(year**3)", FRAME)
    u = FRAME.year.to_numpy() - 2012
    coef, covariance = np.polyfit(u, FRAME.y, 3, cov=True)
    gradient = np.array([3 * np.mean(u**2), 2 * u.mean(), 1, 0])
    expected = gradient @ coef, np.sqrt(gradient @ covariance @ gradient)
    assert_allclose(fit.marginal_effects().to_frame().iloc[0, :2], expected, atol=1e-7)


@pytest.mark.parametrize("term", ["floor(50 * t)", "I(1 * (t > 2000))"])
def test_a_step_that_no_row_is_near_is_not_an_effect_of_zero(term):
    fit = glmcore.fit(f"y ~ {term}", FRAME.assign(t=2000 + FRAME.x))
    with pytest.warns(glmcore.ModelWarning, match="jumps"):
        assert np.isnan(fit.marginal_effects().to_frame()["effect"]["t"])


@pytest.mark.parametrize(
    ("term", "name", "base"),
    [
        ("relevel(arm, ref='placebo')", "arm", "placebo"),
        ("factor(arm, levels=['placebo', 'drug'])", "arm", "placebo"),
        ("factor(k)", "k", 0),
        ("relevel(factor(k), ref=2)", "k", 2),
    ],
)
def test_effects_have_the_levels_and_the_base_of_the_formula(term, name, base):
    means = FRAME.groupby(name).y.mean()
    expected = {f"{name}[{at}]": mean - means[base] for at, mean in means.drop(base).items()}
    fit = glmcore.fit(f"y ~ {term}", FRAME, "poisson")
    for rows in (None, FRAME[:1]):
        assert dict(fit.marginal_effects(rows).to_frame()["effect"]) == pytest.approx(expected)


def test_a_likelihood_ratio_says_whose_dispersion_it_uses():
    full, reduced = (glmcore.fit(f, FRAME, "poisson") for f in ("y ~ x + k", "y ~ x"))
    scaled = glmcore.fit("y ~ x + k", FRAME, "poisson", dispersion=2.0)
    with pytest.warns(glmcore.ModelWarning, match="dispersion=2.0 and .* dispersion=None"):
        assert_allclose(scaled.lr_test(reduced).statistic, (reduced.deviance - full.deviance) / 2)
    scaled.lr_test(glmcore.fit("y ~ x", FRAME, "poisson", dispersion=2.0))  # is quiet


def test_two_estimated_powers_are_refused_with_a_remedy_that_works():
    full, reduced = (glmcore.fit(f, FRAME, glmcore.Tweedie(None)) for f in ("cost ~ x", "cost ~ 1"))
    with pytest.raises(ValueError, match=r"own Tweedie power.*family=full\.family"):
        full.lr_test(reduced)
    test = full.lr_test(glmcore.fit("cost ~ 1", FRAME, full.family))
    assert_allclose(test.statistic, (full.null_deviance - full.deviance) / full.dispersion)


def test_a_zero_inflated_fit_is_no_start():
    inflated = glmcore.fit_zero_inflated("y ~ x", FRAME.assign(y=FRAME.y * (FRAME.k > 0)))
    with pytest.raises(ValueError, match=r"start is a ZeroInflatedFit.*start\.count"):
        glmcore.fit("y ~ x", FRAME, "poisson", start=inflated)
    assert glmcore.fit("y ~ x", FRAME, "poisson", start=inflated.count).converged


def test_a_splines_size_is_limited_by_its_values_and_by_memory():
    x, huge = np.arange(500_000.0)[:, None], glmcore.Spline(0, df=10**8)
    assert glmcore.fit_gam(x[:12], np.sin(x[:12, 0]), smooth=huge, smoothing=1.0).coef.shape == (
        11,
    )
    with pytest.raises(MemoryError, match="dense"):
        glmcore.fit_gam(x, x[:, 0], smooth=huge)


def test_a_stored_wide_fit_says_why_it_has_no_errors(tmp_path):
    panel = pd.DataFrame({"firm": np.arange(8400) // 2, "x": rng.normal(size=8400)})
    fit = glmcore.fit("y ~ x + C(firm)", panel.assign(y=panel.x + rng.normal(size=8400)))
    fit.save(tmp_path / "wide.json")
    for stored in (glmcore.load(tmp_path / "wide.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(stored.predict(panel[:3]), fit.predict(panel[:3]))
        assert stored.df_residual == 8400 - 4201
        assert "at most 1,000" in str(stored.summary(terms="x"))
        with pytest.raises(ValueError, match="over 1,000 parameters has no covariance"):
            stored.std_errors(terms="x")
