"""Quasi-likelihoods, given dispersions, the Tweedie power and frequency weights, against R."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmcore
from glmcore.backend import to_numpy

from ..references.families import HERE, frames
from ..results.reported import WITHOUT_JAX

R = json.loads((HERE / "families.json").read_text())
SCHOOL, HERDS, TREES, LOSSES, _ = frames().values()
DAYS, SICK = "Days ~ Eth + Age", "cbind(incidence, healthy) ~ "
CASES = {
    "quasipoisson": (DAYS, SCHOOL, "quasipoisson", {}),
    "quasibinomial": (SICK + "factor(period)", HERDS, "quasibinomial", {}),
    "given": ("Volume ~ Girth", TREES, "gamma", {"dispersion": 0.02}),
    "inverse_square": (
        "Volume ~ log(Girth) + I(1 / Girth)",
        TREES,
        "inverse_gaussian",
        {"link": "inverse_square"},
    ),
    "repeated_counts": (DAYS, SCHOOL, "poisson", {"freq_weights": "copies"}),
    "repeated_weighted": (DAYS, SCHOOL, "gaussian", {"freq_weights": "copies", "weights": "w"}),
    "repeated_trials": (SICK + "period", HERDS, "binomial", {"freq_weights": "copies"}),
}
X, y, COPIES = np.c_[SCHOOL.Eth == "N", SCHOOL.w], SCHOOL.Days.to_numpy(float), SCHOOL.copies.values


def fitted(name):
    *arguments, options = CASES[name]
    return glmcore.fit(*arguments, **options)


def repeated(frame):
    return frame.loc[frame.index.repeat(frame.copies)].reset_index(drop=True)


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_figures_are_those_of_r(name):
    fit, r = fitted(name), R[name]
    found = {
        "estimates": np.r_[fit.intercept, fit.coef],
        "errors": fit.std_errors(),
        "p": fit.p_values(),
        "dispersion": fit.dispersion,
        "deviance": fit.deviance,
        "df": fit.df_residual,
        "hc1": fit.std_errors("hc1"),
        "hc3": fit.std_errors("hc3"),
    }
    if name != "given":  # R's logLik takes no dispersion
        found |= {"log_likelihood": fit.log_likelihood, "aic": fit.aic}
    for key, value in found.items():
        assert_allclose(value, np.array(r[key], float), rtol=1e-6, atol=1e-300, err_msg=key)


@pytest.mark.parametrize("name", CASES)
def test_each_is_saved_whole(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.json")
    assert str(glmcore.load(tmp_path / "fit.json").summary()) == str(fit.summary())


def test_a_given_dispersion_enters_the_likelihood_and_the_ratio_test():
    from scipy import stats

    full, null = (glmcore.fit(f, TREES, dispersion=4.0) for f in ("Volume ~ Girth", "Volume ~ 1"))
    expected = stats.norm(full.fitted_values(), 2.0).logpdf(TREES.Volume).sum()
    assert_allclose(full.log_likelihood, expected)
    assert_allclose(full.aic, 4 - 2 * expected)
    assert_allclose(full.lr_test(null).statistic, 2 * (expected - null.log_likelihood))


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, "pearson", [1.0, 2.0]])
def test_a_dispersion_must_be_one_positive_number(bad):
    with pytest.raises((ValueError, TypeError), match="dispersion"):
        glmcore.fit(X, y, dispersion=bad)


@WITHOUT_JAX
def test_the_tweedie_power_maximizes_the_profile_likelihood(backend):
    x, loss, w = (backend(LOSSES[name].to_numpy()) for name in ("x", "loss", "w"))
    fit = glmcore.fit(x[:, None], loss, glmcore.Tweedie(None), weights=w)
    assert_allclose(fit.family.distribution.power, R["power"], rtol=1e-6)
    assert ", estimated" in str(fit.summary())


def test_an_estimated_power_counts_as_a_parameter_and_a_limit_is_reported():
    free = glmcore.fit("loss ~ x", LOSSES, glmcore.Tweedie(None))
    assert_allclose(free.aic, glmcore.fit("loss ~ x", LOSSES, free.family).aic + 2)
    with pytest.warns(glmcore.BoundaryWarning, match="family='gamma'"):
        glmcore.fit("Volume ~ Height", TREES, glmcore.Tweedie(None))


@pytest.mark.parametrize("function", [glmcore.fit_path, glmcore.cross_validate])
def test_only_a_single_fit_estimates_the_power(function):
    with pytest.raises(ValueError, match="only glmcore.fit estimates the Tweedie power"):
        function("loss ~ x", LOSSES, glmcore.Tweedie(None))


@pytest.mark.parametrize("family", ["quasipoisson", "negative_binomial", "tweedie"])
@WITHOUT_JAX
def test_frequency_weights_are_repeated_rows(backend, family):
    short = glmcore.fit(*map(backend, (X, y)), family, freq_weights=backend(COPIES))
    long = glmcore.fit(X.repeat(COPIES, axis=0), y.repeat(COPIES), family)
    for name in ("coef", "n_obs", "dispersion", "log_likelihood", "bic", "null_deviance"):
        assert_allclose(to_numpy(getattr(short, name)), getattr(long, name), 1e-6)
    for kind in ("model", "hc2"):
        assert_allclose(to_numpy(short.std_errors(kind)), long.std_errors(kind), 1e-6)
    rooms = SCHOOL.room.to_numpy()
    ours, theirs = (
        short.std_errors("cluster", rooms),
        long.std_errors("cluster", rooms.repeat(COPIES)),
    )
    assert_allclose(to_numpy(ours), theirs, 1e-6)
    for name in ("residuals", "leverage"):
        ours = to_numpy(getattr(short, name)()).repeat(COPIES)
        assert_allclose(ours, getattr(long, name)(), 1e-6)


def test_frequency_weights_repeat_rows_in_the_other_models():
    long, formula = repeated(SCHOOL), "Days ~ Eth + w | 1"
    short = glmcore.fit_zero_inflated(formula, SCHOOL, freq_weights="copies")
    whole = glmcore.fit_zero_inflated(formula, long)
    assert_allclose(
        [*short.std_errors("hc1"), short.bic], [*whole.std_errors("hc1"), whole.bic], 1e-6
    )
    path = glmcore.fit_path(DAYS, SCHOOL, "poisson", freq_weights="copies", n_penalties=5)
    assert_allclose(path.coef, glmcore.fit_path(DAYS, long, "poisson", n_penalties=5).coef, 1e-5)
    curve = glmcore.fit_gam("Days ~ s(room, df=5)", SCHOOL, freq_weights="copies")
    assert curve.n_obs == len(long)


def test_frequency_weights_on_dask():
    import dask.array as da

    rows = [da.from_array(v, chunks=(50, -1)[: v.ndim]) for v in (X, y, COPIES)]
    fit = glmcore.fit(*rows[:2], "quasipoisson", freq_weights=rows[2])
    long = glmcore.fit(X.repeat(COPIES, axis=0), y.repeat(COPIES), "quasipoisson")
    for kind in ("model", "hc3"):
        assert_allclose(fit.std_errors(kind), long.std_errors(kind), 1e-6)


def test_both_kinds_of_weight_have_gradients():
    torch = pytest.importorskip("torch")
    given = {"weights": SCHOOL.w.to_numpy(), "freq_weights": 1.0 * COPIES}

    def slope(**weights):
        return glmcore.fit(X, y, "poisson", **given | weights).coef[0]

    for name, value in given.items():
        tensor, step = torch.tensor(value, requires_grad=True), 1e-4 * (np.arange(len(y)) == 3)
        slope(**{name: tensor}).backward()
        expected = (slope(**{name: value + step}) - slope(**{name: value - step})) / 2e-4
        assert_allclose(tensor.grad[3], expected, 1e-4)


def test_a_summary_points_out_clear_overdispersion_only():
    def hinted(*arguments, **options):
        return "errors are too small" in " ".join(glmcore.fit(*arguments).summary(**options).notes)

    assert hinted(DAYS, SCHOOL, "poisson") and hinted(SICK + "period", HERDS, "binomial")
    assert not hinted(DAYS, SCHOOL, "quasipoisson")
    assert not hinted(DAYS, SCHOOL, "poisson", kind="hc1")
    assert not hinted(X, y > 10, "binomial")
    assert not hinted(X, np.random.default_rng(0).poisson(3, len(y)), "poisson")


def test_reports_count_each_row_as_often_as_it_occurs():
    short = glmcore.fit(DAYS, SCHOOL, "quasipoisson", freq_weights="copies")
    long = glmcore.fit(DAYS, repeated(SCHOOL), "quasipoisson")
    for report in (lambda fit: fit.anova("F"), lambda fit: fit.marginal_effects()):
        assert_allclose(report(short).to_frame(), report(long).to_frame(), 1e-6)
    assert_allclose(short.deviance_of(SCHOOL), long.deviance)
