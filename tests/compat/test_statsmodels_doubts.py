"""Two-way clusters against statsmodels, and warnings where its users could be misled."""

import pickle

import numpy as np
import pandas as pd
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
