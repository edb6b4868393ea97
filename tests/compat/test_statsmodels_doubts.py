"""Two-way clusters against statsmodels, and warnings where its users could be misled."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from glmcore import ModelWarning, RankWarning
from glmcore.compat import statsmodels as ours

rng = np.random.default_rng(0)
N = 300
FRAME = pd.DataFrame({"x": rng.normal(size=N), "a": rng.integers(0, 25, N)})
FRAME["b"], FRAME["y"] = rng.integers(0, 15, N), rng.poisson(np.exp(0.3 * FRAME.x))
GROUPS = FRAME[["a", "b"]]


@pytest.mark.parametrize("name", ["Poisson", "GLM"])
@pytest.mark.parametrize("options", [{}, {"use_correction": False}, {"df_correction": False}])
def test_two_way_clusters(name, options):
    def fit(module, groups):
        model = getattr(module, name).from_formula("y ~ x", FRAME)
        kwds = {"groups": groups, **options}
        return model.fit(cov_type="cluster", cov_kwds=kwds, use_t=True, disp=0)

    expected = fit(sm, GROUPS.to_numpy())
    for groups in (GROUPS.to_numpy(), GROUPS.astype({"a": str}), (FRAME.a, FRAME.b)):
        found = pickle.loads(pickle.dumps(fit(ours, groups)))
        assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-6)
        assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)


def test_two_way_clusters_follow_dropped_rows_and_refuse_a_third():
    def errors(frame, groups):
        model = ours.GLM.from_formula("y ~ x", frame)
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    with pytest.raises(ValueError, match="3 columns, but must have one or two"):
        errors(FRAME, FRAME[["a", "b", "y"]])
    with pytest.raises(ValueError, match="indices of exog and groups differ"):
        errors(FRAME, (FRAME.a, FRAME.b[::-1]))
    model = ours.GLM(FRAME.y, ours.add_constant(FRAME.x.where(FRAME.index > 0)), missing="drop")
    found = model.fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    assert_allclose(found.bse, errors(FRAME[1:], GROUPS[1:]))


@pytest.mark.parametrize("left", ["event", "I(y > 0)", "Q('fell ill')"])
def test_a_boolean_response_warns_that_patsy_models_false(left):
    frame = FRAME.assign(event=FRAME.y > 0, **{"fell ill": FRAME.y > 0})

    def params(left):
        return (
            ours.GLM.from_formula(f"{left} ~ x", frame, family=ours.families.Binomial())
            .fit()
            .params
        )

    theirs = smf.glm(f"{left} ~ x", frame, family=sm.families.Binomial()).fit().params
    with pytest.warns(ModelWarning, match="patsy models False"):
        assert_allclose(params(left), -theirs, rtol=1e-6)
    assert_allclose(params("I(1 * event)"), -theirs, rtol=1e-6)
    assert_allclose(params("I(1 - event)"), theirs, rtol=1e-6)


@pytest.mark.parametrize("name", ["Poisson", "GLM"])
@pytest.mark.parametrize("formula", ["y ~ g * h", "y ~ g * h - 1"])
def test_the_prediction_of_an_empty_cell_warns(name, formula):
    frame = FRAME.assign(g=np.where(FRAME.a < 12, "p", "q"), h=np.where(FRAME.b < 7, "r", "s"))
    empty = (frame.g == "p") & (frame.h == "s")
    with pytest.warns(RankWarning):
        result = getattr(ours, name).from_formula(formula, frame[~empty]).fit(disp=0)
    for predict in (result.predict, result.get_prediction):
        predict(frame[~empty])  # is quiet
        with pytest.warns(ModelWarning, match="not estimable"):
            predict(frame[empty])


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True]])
def test_a_response_of_labels_warns_that_the_first_is_modelled(labels):
    frame = FRAME.assign(event=np.array(labels, object)[1 * (FRAME.y > 0)])
    theirs = smf.glm("event ~ x", frame, family=sm.families.Binomial()).fit().params
    with pytest.warns(ModelWarning, match=rf"for the first, event\[{labels[0]}\]"):
        model = ours.GLM.from_formula("event ~ x", frame, family=ours.families.Binomial())
    assert_allclose(model.fit().params, theirs, rtol=1e-6)


LABELLED = FRAME.assign(g=np.resize(["u", "v", "w"], N), k=FRAME.y.clip(0, 2))


@pytest.mark.parametrize("terms", ["x + g", "x + C(g)", "bs(x, df=4) * g", "np.exp(x):g"])
@pytest.mark.parametrize(("name", "response"), [("glm", "y"), ("mnlogit", "k")])
def test_a_row_with_a_gap_is_predicted_as_nan(name, response, terms):
    found, expected = (
        getattr(module, name)(f"{response} ~ {terms}", LABELLED).fit(disp=0)
        for module in (ours.formula, smf)
    )
    new = LABELLED[:5].set_axis(list("aabbc"))
    gappy = new.assign(x=new.x.where([True, False] + [True] * 3), g=["u", "v", "w", None, "v"])
    predicted = found.predict(gappy)
    assert predicted.index.equals(new.index) and np.isnan(predicted.iloc[[1, 3]]).all(axis=None)
    assert_allclose(predicted.iloc[::2], expected.predict(LABELLED[:5]).iloc[::2], rtol=1e-6)
    for row in (1, 3):
        assert np.isnan(found.predict(gappy.iloc[[row]])).all(axis=None)


def test_gaps_beside_an_exposure_and_in_an_interval():
    found = ours.formula.poisson("y ~ x", FRAME).fit(disp=0)
    new = pd.DataFrame({"x": [0.0, np.nan, 0.0]})
    rate = np.exp(found.params["Intercept"])
    assert_allclose(found.predict(new, exposure=[1, 2, 3]), [rate, np.nan, 3 * rate])
    with pytest.raises(ValueError, match=r"exog\[1, 0\] is nan.*drop that row"):
        found.get_prediction(new)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_a_formula_takes_any_library_s_table(convert):
    expected = smf.poisson("y ~ x + g", LABELLED).fit(disp=0)
    found = ours.formula.poisson("y ~ x + g", convert(LABELLED)).fit(disp=0)
    assert_allclose(found.predict(convert(LABELLED[:4])), expected.predict(LABELLED[:4]))


def test_a_term_of_dates_is_refused():
    with pytest.raises(ValueError, match="column 'day' of data holds dates"):
        ours.formula.glm("y ~ day", FRAME.assign(day=pd.date_range("2020", periods=N)))
