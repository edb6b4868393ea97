"""Ratios, robust intervals for predictions, the deviance of new rows, and how reports show."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from scipy import stats

import glmcore

from .reported import (
    BIRTHS,
    CLAIMS,
    FULL_RANK,
    PAPERS,
    R,
    X,
    agree,
    fitted,
    frame_of,
    inflated,
    saved,
    y,
)


def test_ratios_have_their_base_levels_in_place(tmp_path):
    fit = saved(fitted("rates"), tmp_path)
    table, plain = fit.summary(exponentiate=True).to_frame(), fit.summary().to_frame()
    assert list(table.index[5:10]) == [*(f"Group[{level}]" for level in "abcd"), "Age[p]"]
    bases = table.drop(plain.index)
    assert bases.ratio.tolist() == [1, 1, 1] and bases.iloc[:, 1:].isna().all(axis=None)
    agree(table.loc[plain.index].iloc[:, [0, 4, 5]], np.exp(plain.iloc[:, [0, 4, 5]]))
    agree(table.p[plain.index], plain.p)


def test_an_odds_ratio_is_that_of_the_table_of_counts():
    fit = glmcore.fit("low ~ C(race, contr.treatment('other'))", BIRTHS, "binomial")
    risk = BIRTHS.groupby("race").low.mean()
    odds = risk / (1 - risk)
    agree(fit.summary(exponentiate=True).to_frame().ratio[1:], odds / odds["other"])


def test_ratios_with_profile_intervals():
    table = fitted("logit").summary(exponentiate=True, method="profile").to_frame().dropna()
    agree(table.iloc[:, -2:], np.exp(R["logit"]["profile"]))


def test_the_summary_says_what_the_ratios_are():
    words = {"logit": "odds", "rates": "rate", "trials": "hazard", "gamma": "mean"}
    for name, word in words.items():
        assert f"these are {word} ratios" in str(fitted(name).summary(exponentiate=True))
    both = inflated().summary(exponentiate=True)
    assert "odds of an excess zero" in " ".join(both.notes)
    assert both.to_frame().ratio["gender[female]"] == 1
    gam = glmcore.fit_gam("low ~ s(lwt) + race", BIRTHS, "binomial")
    assert gam.summary(exponentiate=True).to_frame().ratio["race[black]"] == 1
    assert "more is 1)" in str(glmcore.fit(X, y, "binomial", l1=20).summary(exponentiate=True))
    assert fitted("aliased").summary(exponentiate=True).to_frame().ratio.isna().sum() == 1
    with pytest.raises(ValueError, match="probit link"):
        fitted("probit").summary(exponentiate=True)


@pytest.mark.parametrize("name", FULL_RANK)
def test_robust_intervals_for_predictions(name):
    fit, frame = fitted(name), frame_of(name)
    law = stats.t(fit.df_residual) if name in ("gamma", "gaussian") else stats.norm
    for errors, clusters in (("hc3", None), ("cluster", frame.index % 45)):
        low, high = fit.predict_interval(frame[:5], kind="linear", errors=errors, clusters=clusters)
        agree((high - low) / (2 * law.ppf(0.975)), R[name]["eta_errors"][errors])


def test_a_zero_inflated_interval_is_robust_too():
    row = PAPERS[:1].assign(mentor=0)
    ends = inflated().predict_interval(row, kind="excess_zero", errors="hc0")
    agree(np.ravel(ends), stats.logistic.cdf(inflated().conf_int(kind="hc0")[3]))
    with pytest.raises(ValueError, match="pass errors='cluster'"):
        inflated().predict_interval(row, clusters="kids")


@pytest.mark.parametrize("name", FULL_RANK)
def test_the_deviance_of_a_frame_after_saving(name, tmp_path):
    agree(saved(fitted(name), tmp_path).deviance_of(frame_of(name)[1::2]), R[name]["odd_deviance"])


def test_labels_keep_their_meaning():
    fit, low = fitted("logit"), BIRTHS[BIRTHS.low == 1]
    agree(fit.deviance_of(low), -2 * np.log(fit.predict(low)).sum())
    agree(fit.deviance_of(low, list(low.outcome)), fit.deviance_of(low))
    with pytest.raises(ValueError, match=r"y\[0\] is 'Low', but the model's labels"):
        fit.deviance_of(low.assign(outcome="Low"))
    for labels, success in ((y + 1, None), (y, 0)):
        fit = glmcore.fit(X, labels, "binomial", success=success)
        agree(fit.deviance_of(X, labels), fit.deviance)
    with pytest.raises(ValueError, match="from 0 to 1"):
        glmcore.fit(X, y, "binomial").deviance_of(X, y + 1)


def test_the_deviance_on_every_backend(backend):
    given = {"weights": backend(BIRTHS.w), "exposure": backend(BIRTHS.age)}
    rows, counts = backend(X), backend(np.stack([BIRTHS.ftv, y]))
    fit = glmcore.fit(rows, counts, "poisson", **given)
    expected = [
        glmcore.fit(X, v, "poisson", weights=BIRTHS.w, exposure=BIRTHS.age).deviance
        for v in (BIRTHS.ftv, y)
    ]
    backend.check(fit.deviance_of(rows, counts, **given), expected)


def test_the_deviance_of_chunks():
    fit = glmcore.fit(X, y, "binomial")
    agree(fit.deviance_of(da.from_array(X, (100, -1)), y), fit.deviance)
    agree(fitted("rates").deviance_of(dd.from_pandas(CLAIMS, 3)), fitted("rates").deviance)


def test_what_the_deviance_cannot_find_is_asked_for(tmp_path):
    fit = glmcore.fit(X, y, "poisson", weights=BIRTHS.w, exposure=BIRTHS.age)
    with pytest.warns(glmcore.ModelWarning, match="(?s)exposure.*weights"):
        fit.deviance_of(X, y)
    with pytest.raises(ValueError, match="Poisson family needs"):
        fit.deviance_of(X, -y, weights=1, exposure=1)
    fit = saved(glmcore.fit("bwt.pow(2) ~ age", BIRTHS), tmp_path)  # code does not stop the saving
    with pytest.raises(ValueError, match="pass y"):
        fit.deviance_of(BIRTHS)
    fit = glmcore.fit("cbind(Claims.abs(), Rest) ~ Age", CLAIMS, "binomial")
    with pytest.warns(glmcore.ModelWarning, match="weights"):
        fit.deviance_of(CLAIMS, CLAIMS.Claims / CLAIMS.Holders)


def test_users_text_stays_text():
    frame = BIRTHS[["age"]].assign(**{"<b>": BIRTHS.race + "<script>\x1b"})
    fit = glmcore.fit(frame, y, "binomial")
    reports = fit.summary(exponentiate=True), fit.anova(), fit.marginal_effects()
    for report in (*reports, fit.contrasts("<b>")):
        page = report._repr_html_()
        assert "<script>" not in page and "<b>" not in page and "\x1b" not in str(report)
        assert str(pickle.loads(pickle.dumps(report))) == str(report)
