"""R's factor, relevel, ns and cut. test_formulas.py compares their fits with R's too."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import glmcore
from glmcore import fit, fit_formula

from ..references import formulas
from .test_formulas import DATA, R, reloaded, squared


@pytest.mark.parametrize("formula", formulas.FROM_R)
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table])
def test_coefficients_names_and_extrapolation_are_rs(formula, convert, tmp_path):
    model, expected = reloaded(fit(formula, convert(DATA), "poisson"), tmp_path), R[formula]
    assert_allclose(model.coef, expected["coef"][-len(model.coef) :], rtol=1e-5, atol=1e-7)
    if "names" in expected and "labels = FALSE" not in formula:
        term = next(iter(model.terms))
        for j in model.terms[term]:
            assert expected["names"][j + 1].endswith(")" + model.names[j][len(term) + 1 : -1])
    if "beyond" in expected:
        far = DATA[:4].assign(years=[-10, 1, 22, 60])
        assert_allclose(model.predict(far, kind="link"), expected["beyond"], rtol=1e-6)


def test_a_value_outside_the_bands_or_levels():
    with pytest.raises(ValueError, match=r"no level for row \d.* 17.5, outside .*\(17.5,42\]"):
        fit("children ~ cut(age, [17.5, 30, 42])", DATA)
    with pytest.raises(ValueError, match="'manual', not among the given levels"):
        fit("children ~ factor(job, levels=c('office', 'skilled'))", DATA)
    means = DATA.groupby(DATA.age > 30).children.mean()
    new = pd.DataFrame({"age": [35, 120, 20]})
    for term in ("cut(age, [0, 30, 50])", "cut(age, 2)", "factor(cut(age, 2), labels=c(0, 1))"):
        model = fit(f"children ~ {term}", DATA)
        with pytest.raises(ValueError, match="120, outside the bands.* in row 1"):
            model.predict(new)
        assert_allclose(model.predict(new, unseen="nan"), [means[True], np.nan, means[False]])
        assert_allclose(model.predict(new, unseen="zero"), means.to_numpy()[[1, 0, 0]])


def test_a_penalty_keeps_every_band_and_a_chosen_reference():
    bands = fit("children ~ cut(age, c(0, 10, 30, 50))", DATA, l2=1)
    assert [name.rpartition(")[")[2] for name in bands.names] == ["(0,10]]", "(10,30]]", "(30,50]]"]
    assert len(fit("children ~ relevel(job, 'office')", DATA, l2=1).coef) == 2


def test_they_nest_with_c_and_with_the_callers_code():
    expected = R["children ~ cut(years, 4)"]["fitted"]
    for term in ("C(cut(years, 4), Sum)", "cut(years.abs(), 4)", "factor(cut(years, 4))"):
        assert_allclose(fit(f"children ~ {term}", DATA, "poisson").predict(DATA[:6]), expected)


def test_levels_of_several_types_keep_their_labels():
    frame = pd.DataFrame({"m": [1, "a", 1, "a"], "y": [1, 4, 3, 6]})
    assert_allclose(fit("y ~ factor(m, labels=c('p', 'q'))", frame).predict(frame), [2, 5, 2, 5])


def test_the_second_level_of_a_response_is_the_success():
    for response in ("factor(faith, levels=c('strong', 'mild'))", "relevel(faith, 'strong')"):
        assert fit(f"{response} ~ age", DATA, "binomial").classes == ("strong", "mild")


@pytest.mark.parametrize("name", ["ns", "cut", "factor", "relevel", "c"])
def test_the_callers_function_of_that_name_is_called(name):
    for function in (squared, np.sqrt):
        model = fit_formula(f"children ~ {name}(age)", DATA, context={name: function})
        assert_allclose(model.coef, np.polyfit(function(DATA.age), DATA.children, 1)[:1])


def test_variables_and_columns_of_those_names_do_no_harm():
    formula, frame = "children ~ ns(years, knots = c(14, 8))", DATA.assign(c=1, ns=2)
    model = fit_formula(formula, frame, "poisson", context={"c": 3, "ns": 4})
    assert model.aic == pytest.approx(R[formula]["aic"])
    frame = DATA.rename(columns={"age": "cut"})
    assert len(fit("children ~ cut(cut, 3) + cut", frame).coef) == 3


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(age, 1)", "number of bands"),
        ("cut(age, c(0, 0, 50))", "different numbers"),
        ("cut(age, 3, labels=c('a', 'b'))", "has 2 names, but needs 3"),
        ("cut(age, 3, right='no')", "True or False"),
        ("I(cut(age, 3) > 'a')", "compared as text"),
        ("ns(age, 2.5)", "integer"),
        ("ns(age, knots=99)", "within the boundary"),
        ("relevel(job, 'none')", "not among the levels"),
        ("factor(log(children))", "not finite"),
    ],
)
def test_bad_arguments(term, message):
    with pytest.raises(ValueError, match=message):
        glmcore.fit(f"educ ~ {term}", DATA)
