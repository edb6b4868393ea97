"""Tests by term, against car::Anova."""

import dask.array as da
import numpy as np
import pytest

import glmcore

from .reported import BIRTHS, CASES, FULL_RANK, WITHOUT_JAX, R, X, agree, fitted, inflated, saved, y


@pytest.mark.parametrize("test", ["lr", "F", "wald"])
@pytest.mark.parametrize("name", CASES)
def test_type_two_tests_are_cars(name, test):
    table = fitted(name).anova(test).to_frame()
    assert list(table) == ["df", "statistic", "p"] and list(table.index) == list(fitted(name).terms)
    agree(table, list(R[name][test].values()))


@pytest.mark.parametrize("name", FULL_RANK)
def test_robust_wald_tests_are_cars(name):
    agree(fitted(name).anova("wald", "hc3").to_frame(), list(R[name]["robust"].values()))


def test_both_parts_of_a_zero_inflated_model_are_tested():
    table = inflated().anova().to_frame()
    assert list(table.index) == list(R["inflated"]["lr"])
    agree(table.statistic, list(R["inflated"]["lr"].values()))
    with pytest.raises(ValueError, match="no dispersion"):
        inflated().anova("F")


def test_a_term_that_another_repeats_has_no_test():
    with pytest.warns(glmcore.RankWarning):
        fit = glmcore.fit("low ~ lwt + age + I(2 * lwt)", BIRTHS, "binomial")
    report = fit.anova()
    assert report.to_frame().df.tolist() == [0, 1, 0] and "no test of 'lwt'" in str(report)


def test_a_colon_in_a_name_is_no_interaction():
    frame = BIRTHS[["age", "lwt", "ptl"]].set_axis(["a", "b", "a:b"], axis=1)
    agree(*(glmcore.fit(M, y, "binomial").anova().to_frame() for M in (frame, X)))


def test_the_only_term_may_be_left_out():
    fit = glmcore.fit(X[:, :1], y, "binomial", intercept=False)
    agree(fit.anova().to_frame().statistic, [2 * len(y) * np.log(2) - fit.deviance])


def test_complete_separation_has_the_limit_of_the_statistic():
    with pytest.warns(glmcore.SeparationWarning):
        fit = glmcore.fit(np.arange(8.0)[:, None], np.arange(8) > 3, "binomial")
    agree(fit.anova().to_frame().statistic, [16 * np.log(2)])


@WITHOUT_JAX
def test_every_backend_and_a_batch(backend):
    fit = glmcore.fit(backend(X[:, :2]), backend(np.stack([y, BIRTHS.smoke])), "binomial")
    one = glmcore.fit(X[:, :2], BIRTHS.smoke, "binomial")
    for test in ("F", "wald"):
        agree(fit.anova(test, member=1).to_frame(), one.anova(test).to_frame())


def test_dask():
    fit = glmcore.fit(da.from_array(X, (100, -1)), da.from_array(y, 100), "binomial")
    agree(fit.anova("F").to_frame(), glmcore.fit(X, y, "binomial").anova("F").to_frame())


def test_a_saved_fit_has_wald_tests(tmp_path):
    loaded = saved(fitted("logit"), tmp_path)
    agree(loaded.anova("wald").to_frame(), list(R["logit"]["wald"].values()))
    with pytest.raises(ValueError, match="pass test='wald'"):
        loaded.anova()


def test_few_clusters_give_f_tests_or_none():
    fit = glmcore.fit("bwt ~ race + age", BIRTHS)
    table = fit.anova("wald", "jackknife", "ward").to_frame()
    agree(table.p["race"], fit.wald_test("race", kind="jackknife", clusters="ward").p_value)
    with pytest.warns(glmcore.ModelWarning, match="no test of 'race', since its covariance"):
        fit.anova("wald", "cluster", "ht")


def test_an_additive_model_has_its_summarys_tests():
    gam = glmcore.fit_gam("low ~ s(lwt) + race", BIRTHS, "binomial")
    expected = [gam.wald_test("race").p_value, gam.summary().to_frame().p["s(lwt)"]]
    agree(gam.anova().to_frame().p, expected)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, {"kind": "hc3"}, "pass test='wald'"),
        ({}, {"test": "score"}, "score"),
        ({"l2": 1}, {}, "unpenalized"),
        ({"l1": 1}, {}, "L1 penalty"),
        ({"lower": 0.01}, {}, "keep x0 from zero"),
    ],
)
def test_refusals(options, call, message):
    with pytest.raises(ValueError, match=message):
        glmcore.fit(X, y, "binomial", **options).anova(**call)
