"""Marginal effects and contrasts, against R, and against averages of predictions."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
import scipy.sparse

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


def slope(fit, frame, name, h=1e-4):
    up, down = (fit.predict(frame.assign(**{name: frame[name] + d})) for d in (h, -h))
    return np.mean(up - down) / (2 * h)


def gap(fit, frame, name, level, base):
    return np.mean(np.subtract(*(fit.predict(frame.assign(**{name: v})) for v in (level, base))))


@pytest.mark.parametrize("name", FULL_RANK)
def test_effects_and_their_errors_are_rs(name):
    fit, wards = fitted(name), np.arange(len(frame_of(name))) % 45
    expected = {label.replace("[True]", ""): row for label, row in R[name]["effects"].items()}
    kinds = [{}, {"kind": "hc3"}, {"kind": "cluster", "clusters": wards}]
    for k, kind in enumerate(kinds, 1):
        table = fit.marginal_effects(**kind).to_frame()
        assert sorted(table.index) == sorted(expected)
        assert list(table)[2] == ("t" if name in ("gamma", "gaussian") else "z")
        agree(table[["effect", "std err"]], [np.take(expected[i], [0, k]) for i in table.index])


@pytest.mark.parametrize("name", ["logit", "gamma", "rates", "trials"])
def test_a_saved_fit_averages_over_the_rows_it_is_given(name, tmp_path):
    loaded, rows = saved(fitted(name), tmp_path), pl.from_pandas(frame_of(name))
    agree(loaded.marginal_effects(rows).to_frame(), fitted(name).marginal_effects().to_frame())
    with pytest.raises(ValueError, match="pass some as X"):
        loaded.marginal_effects()


def test_one_made_up_row_needs_no_weights():
    row = BIRTHS.loc[:0, ["age", "race", "lwt"]]
    report = fitted("gamma").marginal_effects(row)
    agree(report.to_frame().effect["lwt"], slope(fitted("gamma"), row, "lwt"))
    assert "unweighted" in str(report)


def test_a_zero_inflated_variable_acts_through_both_parts():
    fit, table = inflated(), inflated().marginal_effects().to_frame()
    agree(table.effect, np.ravel(list(R["inflated"]["effects"].values())))
    male, mentor = 1.0 * (PAPERS.gender == "male"), PAPERS.mentor

    def effect(b):
        count, pi = (
            np.exp(b[0] + b[1] * male + b[2] * mentor),
            1 / (1 + np.exp(-b[3] - b[4] * mentor)),
        )
        return np.mean((count * (1 - pi) * (b[2] - pi * b[4])).to_numpy())

    b = fit.summary().to_frame().coef.to_numpy()
    gradient = np.array([effect(b + 1e-20j * unit).imag / 1e-20 for unit in np.eye(5)])
    agree(table["std err"]["mentor"], np.sqrt(gradient @ fit.covariance() @ gradient))
    apart = glmcore.fit_zero_inflated(
        PAPERS[["gender", "mentor"]], PAPERS.articles, PAPERS[["mentor"]]
    )
    agree(apart.marginal_effects().to_frame(), table)


def test_a_frame_z_that_is_not_kept_is_asked_for():
    frames = PAPERS[["mentor"]], PAPERS[["gender"]]
    fit = glmcore.fit_zero_inflated(frames[0], PAPERS.articles, frames[1])
    with pytest.raises(ValueError, match="does not keep the frame Z"):
        fit.marginal_effects()
    assert list(fit.marginal_effects(*frames).to_frame().index) == ["mentor", "gender[male]"]


def test_smooths():
    gam = glmcore.fit_gam("bwt ~ s(log(lwt)) + race + s(age)", BIRTHS, "gamma", smoothing=1e3)
    effects = gam.marginal_effects().to_frame().effect
    agree(effects[["lwt", "age"]], [slope(gam, BIRTHS, name) for name in ("lwt", "age")])
    agree(effects["race[white]"], gap(gam, BIRTHS, "race", "white", "black"))
    agree(gam.contrasts("race").to_frame().iloc[:2], gam.summary().to_frame().iloc[1:3, :6])
    plain = glmcore.fit_gam(X, BIRTHS.bwt, smooth=1, smoothing=1e-3)
    expected = np.mean(plain.predict(X + [0, 1e-4, 0]) - plain.predict(X - [0, 1e-4, 0])) / 2e-4
    agree(plain.marginal_effects().to_frame().effect["x1"], expected)


def test_the_callers_own_functions_and_dropped_rows():
    def is_white(race):
        return 1.0 * (race == "white")

    frame = BIRTHS.assign(lwt=BIRTHS.lwt.where(BIRTHS.index % 9 > 0))
    fit = glmcore.fit("low ~ is_white(race) + lwt.pow(2)", frame, "binomial", missing="drop")
    rows, effects = frame.dropna(), fit.marginal_effects().to_frame().effect
    agree(effects["race[white]"], gap(fit, rows, "race", "white", "black"))
    agree(effects["lwt"], slope(fit, rows, "lwt"))


@pytest.mark.parametrize("kind", ["boolean", "object", "polars", "arrow"])
def test_a_boolean_with_gaps_is_still_a_boolean(kind):
    smoke = BIRTHS.smoke.astype(object if kind == "object" else "boolean").where(BIRTHS.index > 2)
    frame = BIRTHS[["low"]].assign(smoke=smoke)
    frame = pl.from_pandas(frame) if kind in ("polars", "arrow") else frame
    frame = frame.to_arrow() if kind == "arrow" else frame
    fit = glmcore.fit("low ~ smoke", frame, "binomial", missing="drop")
    agree(fit.marginal_effects().to_frame().effect, np.diff(BIRTHS[3:].groupby("smoke").low.mean()))


def test_a_logarithm_over_many_decades():
    frame = BIRTHS.assign(dose=np.geomspace(1e-5, 1e3, len(y)))
    fit = glmcore.fit("bwt ~ log(dose)", frame)
    agree(fit.marginal_effects().to_frame().effect, fit.coef * np.mean(1 / frame.dose))


def test_jumps_are_left_out_and_said_to_be():
    fit = glmcore.fit("bwt ~ I((age > 20) * age) + I(lwt > 120)", BIRTHS)
    with pytest.warns(glmcore.ModelWarning, match="jumps at some values of 'age', 'lwt'"):
        effects = fit.marginal_effects().to_frame().effect
    agree(effects, [fit.coef[0] * np.mean(BIRTHS.age > 20), np.nan])


def test_what_an_empty_cell_hides_is_blank():
    fit = fitted("aliased")
    with pytest.warns(glmcore.ModelWarning, match="not estimable"):
        table = fit.marginal_effects().to_frame()
    assert list(table.index[table["std err"].isna()]) == ["Age[F3]", "Lrn[SL]"]
    agree(table.effect["Sex[M]"], gap(fit, frame_of("aliased"), "Sex", "M", "F"))
    with pytest.warns(glmcore.ModelWarning, match="not estimable"):
        pairs = fit.contrasts("Age").to_frame()
    assert pairs.difference.isna().tolist() == ["F3" in label for label in pairs.index]


def test_every_backend_and_a_batch(backend):
    fit = glmcore.fit(backend(X), backend(np.stack([y, BIRTHS.smoke])), "binomial")
    expected = glmcore.fit("low ~ age + lwt + ptl", BIRTHS, "binomial").marginal_effects()
    for rows in (None, backend(X)):
        agree(fit.marginal_effects(rows, member=0).to_frame(), expected.to_frame())


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, lambda M: da.from_array(M, (100, -1))])
def test_sparse_and_chunked_rows(wrap):
    fits = (glmcore.fit(M, y, "binomial", weights=BIRTHS.w.to_numpy()) for M in (wrap(X), X))
    agree(*(fit.marginal_effects().to_frame() for fit in fits))


def test_a_chunked_frame_has_contrasts_and_effects():
    rows = BIRTHS[["race", "smoke"]]
    lazy, fit = (glmcore.fit(M, y, "binomial") for M in (dd.from_pandas(rows, 2), rows))
    agree(lazy.contrasts("race").to_frame(), fit.contrasts("race").to_frame())
    agree(lazy.marginal_effects(rows).to_frame(), fit.marginal_effects().to_frame())
    agree(lazy.marginal_effects().to_frame(), fit.marginal_effects().to_frame())


def test_a_lasso_has_effects_without_errors():
    report = glmcore.fit(X, y, "binomial", l1=3).marginal_effects()
    assert list(report.to_frame()) == ["effect"] and "L1 penalty" in str(report)


@pytest.mark.parametrize(
    ("case", "name", "term", "options"),
    [
        ("plain", "rates", "Group", {}),
        ("ratios", "rates", "Group", {"exponentiate": True}),
        ("robust", "rates", "Group", {"kind": "hc3"}),
        ("crossed", "logit", "race", {}),
    ],
)
def test_contrasts_are_those_of_emmeans(case, name, term, options):
    table, expected = fitted(name).contrasts(term, **options).to_frame(), R["pairs"][case]
    assert sorted(table.index) == sorted(expected)
    agree(table.iloc[:, [0, 1, 4, 5, 3]], [expected[label] for label in table.index])


@pytest.mark.parametrize("terms", ["0 + Group + C(District)", "C(Group, contr.sum) + C(District)"])
def test_contrasts_do_not_depend_on_the_coding(terms, tmp_path):
    fit = saved(
        glmcore.fit(f"Claims ~ {terms} + Age", CLAIMS, "poisson", exposure="Holders"), tmp_path
    )
    agree(fit.contrasts("Group").to_frame(), fitted("rates").contrasts("Group").to_frame())


def test_refusals():
    with pytest.raises(ValueError, match="not a categorical of the model; those are 'race'"):
        fitted("logit").contrasts("age")
    with pytest.raises(ValueError, match="ratio only under"):
        fitted("probit").contrasts("race", exponentiate=True)
    with pytest.raises(ValueError, match="weights is given without X"):
        fitted("logit").marginal_effects(weights=BIRTHS.w)
    with pytest.raises(ValueError, match="nan"):
        glmcore.fit(X, y).marginal_effects(np.where(X > 200, np.nan, X))
