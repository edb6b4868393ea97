"""Formulas, against R's glm and against columns computed by hand."""

import hashlib
import json
import pickle
import re
from pathlib import Path
from types import SimpleNamespace

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.special
import torch
from numpy.testing import assert_allclose

import glmcore
from glmcore import fit_formula
from glmcore.tables.vocabulary import FUNCTIONS

from ..references import formulas

REFERENCES = Path(formulas.__file__).parent
R = json.loads((REFERENCES / "formulas.json").read_text())
DATA = formulas.frame()
# These span R's columns with another basis.
OTHER_BASIS = ("job:faith", "cr(")


def squared(values):
    return values**2


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.json")
    return glmcore.load(folder / "fit.json", **options)


@pytest.mark.parametrize("formula", R)
def test_a_formula_matches_r_before_and_after_saving(formula, tmp_path):
    fit = fit_formula(formula, DATA, "binomial" if "cbind" in formula else "poisson")
    expected = R[formula]
    assert fit.aic == pytest.approx(expected["aic"], rel=1e-8)
    estimates = fit.coef if formula.endswith("- 1") else np.r_[fit.intercept, fit.coef]
    assert len(estimates) == len(expected["coef"])
    if not any(part in formula for part in OTHER_BASIS):
        assert_allclose(np.sort(estimates), np.sort(expected["coef"]), rtol=1e-5, atol=1e-7)
    predicted = fit.predict(DATA[:6])
    assert_allclose(predicted, expected["fitted"], rtol=1e-6)
    for copy in (reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert (copy.predict(pl.from_pandas(DATA[:6])) == predicted).all()
        assert str(copy.summary()) == str(fit.summary())


@pytest.mark.parametrize("l2", [0, 1])
def test_each_name_is_that_of_its_column(l2):
    rank, frame = "C(rating)" if l2 else "C(rating, Helmert)", DATA.astype({"rating": int})
    terms = f"job * faith + poly(age, 2):job + educ:poly(years, 2) + {rank}:educ:poly(years, 2)"
    fit = fit_formula(f"children ~ {terms}", frame, l2=l2)
    matrix = formulaic.model_matrix(terms, frame, ensure_full_rank=not l2)
    matrix = matrix.rename(columns=lambda name: name.replace("[T.", "[")).drop(columns="Intercept")
    assert sorted(fit.names) == sorted(matrix.columns)
    expected = glmcore.fit(matrix[list(fit.names)].to_numpy(), DATA.children, l2=l2)
    assert_allclose(fit.coef, expected.coef, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, dict, pd.DataFrame.convert_dtypes])
def test_any_table_will_do(convert):
    formula = "children ~ age * job + C(religious)"
    assert fit_formula(formula, convert(DATA), "poisson").aic == pytest.approx(R[formula]["aic"])
    assert_allclose(
        fit_formula("children ~ squared(age)", convert(DATA)).coef,
        np.polyfit(DATA.age**2, DATA.children, 1)[:1],
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(-age ** 2 / 4 + educ % 5 - educ // 3)", "-age ** 2 / 4 + educ % 5 - educ // 3"),
        ("I((age > 30) + (educ > 14))", "1 * (age > 30) + 1 * (educ > 14)"),
        ("I(~(20 < age <= 30) & (job != 'office') | (educ == 9))", None),
        ("np.isin(job, ['office', 'manual'])", "job != 'skilled'"),
        ("np.where(age > 30, sqrt(age), np.pi)", None),
        ("I(small ** 3)", "(1.0 * small) ** 3"),
        ("log(`the age`)", "log(age)"),
        ("log(age.now)", "log(age)"),
        ("I(Q('class') * log)", "age * educ"),
        ("I(settings.cutoff ** rating + np.log(DATA.age.max()))", "(-2) ** rating + log(42)"),
    ],
)
def test_expressions(term, column, tmp_path):
    settings = SimpleNamespace(cutoff=-2, rows=DATA)  # noqa: F841
    frame = DATA.assign(small=DATA.educ.astype("int8"), log=DATA.educ)
    frame = frame.assign(**dict.fromkeys(["the age", "age.now", "class"], DATA.age))
    if column is not None:
        values = eval(column, {**frame, "log": np.log})
    elif "where" in term:
        values = np.where(DATA.age > 30, DATA.age**0.5, np.pi)
    else:
        values = ~DATA.age.between(20, 30, "right") & (DATA.job != "office") | (DATA.educ == 9)
    fit = reloaded(fit_formula(f"children ~ {term}", frame), tmp_path)
    line = np.polyfit(1.0 * values, DATA.children, 1)
    assert_allclose(fit.predict(frame[:9]), np.polyval(line, 1.0 * values[:9]), atol=1e-7)


def test_b_splines_go_on_in_straight_lines():
    knots = np.array([8.0, 14.0])  # noqa: F841
    fit = fit_formula("children ~ bs(years, knots=knots)", DATA)
    for edge, away in ((DATA.years.min(), -1), (DATA.years.max(), 1)):
        points = edge + away * np.array([-1e-6, 0, 1, 50])
        inside, at, near, far = fit.predict(pd.DataFrame({"years": points}))
        assert_allclose([near - at, (far - at) / 50], (at - inside) / 1e-6, rtol=1e-4)
    strict = fit_formula("children ~ bs(years, df=4, extrapolation='raise')", DATA)
    with pytest.raises(ValueError, match=r"the term bs\(years.*beyond"):
        strict.predict(pd.DataFrame({"years": [99.0]}))


def test_weights_and_offsets_by_name(tmp_path):
    offset, X = np.log(DATA.years), DATA[["age"]].to_numpy()
    expected = glmcore.fit(X, DATA.children, "poisson", weights=DATA.rating, offset=offset)
    frame = DATA[["children", "age", "rating"]].assign(**{"log years": offset})
    for fit in (
        fit_formula("children ~ age", DATA, "poisson", weights=DATA.rating, offset=offset),
        fit_formula("children ~ .", frame, "poisson", weights="rating", offset="log years"),
        fit_formula("children ~ age", DATA, "poisson", weights="rating", offset="log(years)"),
    ):
        assert_allclose(fit.coef, expected.coef, rtol=1e-7)
    fit = reloaded(fit, tmp_path, like=torch.zeros(1, dtype=torch.float64))
    assert_allclose(fit.predict(DATA), expected.predict(X, offset), rtol=1e-7)
    assert_allclose(fit.predict_interval(DATA), expected.predict_interval(X, offset), rtol=1e-6)
    assert_allclose(fit.predict(DATA, offset=0), expected.predict(X, 0), rtol=1e-7)
    assert_allclose(fit.predict(DATA, offset="educ"), expected.predict(X, DATA.educ))
    with pytest.raises(ValueError, match="no column 'years'"):
        fit.predict(frame)
    with pytest.raises(ValueError, match=r"offset is log\(years\)"):
        fit.predict(X)


def test_a_response_may_be_labels_or_transformed():
    expected = glmcore.fit(DATA[["age"]], DATA.religious > 2, "binomial")
    for response in ("faith", "C(faith)", "I(religious > 2)"):
        assert_allclose(fit_formula(f"{response} ~ age", DATA, "binomial").coef, expected.coef)
    assert fit_formula("log(age) ~ 1", DATA).intercept == pytest.approx(np.log(DATA.age).mean())


def test_incomplete_rows_go_before_the_transforms_learn():
    frame = DATA.assign(unused=np.nan)
    for row, column in enumerate(["children", "age", "job", "rating", "years"]):
        frame.loc[row, column] = None
    formula, options = "children ~ center(age) + job", {"weights": "rating", "offset": "years / 9"}
    with pytest.raises(ValueError, match="of frame is missing in row .*missing='drop'"):
        fit_formula(formula, frame, **options)
    fit = fit_formula(formula, frame, missing="drop", **options)
    assert fit.intercept == pytest.approx(fit_formula(formula, DATA[5:], **options).intercept)
    assert fit.notes == ("dropped 5 of 637 rows for missing values",)
    assert fit_formula("educ ~ age.fillna(30)", frame).n_obs == 637


def test_the_callers_functions_are_replayed_and_pickled_but_not_saved(tmp_path):
    rows = DATA.copy()
    fit = fit_formula("children ~ squared(educ) + scipy.special.erf(scale(age))", rows)
    X = np.c_[DATA.educ**2, scipy.special.erf((DATA.age - DATA.age.mean()) / DATA.age.std())]
    pickled = pickle.dumps(fit)
    assert len(pickled) < 4000
    assert_allclose(
        pickle.loads(pickled).predict(DATA[:3]), glmcore.fit(X, DATA.children).predict(X[:3])
    )
    with pytest.raises(ValueError, match=r"squared\(educ\) cannot be saved.*as a column"):
        fit.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_the_callers_function_hides_a_known_one_but_a_variable_does_not():
    expected = np.polyfit(DATA.age**2, DATA.children, 1)[0]
    fit = fit_formula("children ~ scale(age)", DATA, context={"scale": squared})
    assert fit.coef == pytest.approx([expected])
    fit = fit_formula("children ~ square(age)", DATA, context={"square": 3, "age": 0})
    assert fit.coef == pytest.approx([expected])


@pytest.mark.parametrize("term", ["I(age - age.mean())", "I(years / years.max())", "age.rank()"])
def test_a_term_that_depends_on_other_rows_does_not_predict(term):
    fit = fit_formula(f"children ~ {term}", DATA)
    values = eval(term.removeprefix("I"), {**DATA})
    assert fit.coef == pytest.approx(np.polyfit(values, DATA.children, 1)[:1])
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict(DATA[:5])


@pytest.mark.parametrize(
    "text",
    [
        "open('marker', 'w')",
        "Q('age').tofile('marker')",
        "log(Q('age'))[0]",
        "log(Q('age'), out=Q('age'))",
        "center(Q('age'), _state=1)",
        "center(*Q('age'))",
        "[x for x in Q('age')]",
        "log",
    ],
)
def test_a_file_with_an_unknown_transform_does_not_load(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit_formula("children ~ log(age)", DATA).save("fit.json")
    document = json.loads(Path("fit.json").read_text().replace("log(Q('age'))", text))
    content = json.dumps(document["result"], sort_keys=True).encode()
    document["sha256"] = hashlib.sha256(content).hexdigest()
    Path("fit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="no known transform"):
        glmcore.load("fit.json")
    assert not Path("marker").exists()


def test_version_1_files_still_load():
    for name, fit in formulas.saved_fits().items():
        loaded = glmcore.load(REFERENCES / "version-1" / f"{name}.json")
        assert loaded.names == fit.names
        assert_allclose(loaded.predict(DATA[:20]), fit.predict(DATA[:20]), rtol=1e-6)


def test_the_page_lists_the_known_functions():
    page = (REFERENCES.parents[1] / "docs/guides/formulas.md").read_text(encoding="utf-8")
    assert re.findall(r"`(\w+)`", page.split("without `np.`:")[1].split("\n\n")[1]) == [*FUNCTIONS]


def test_an_interaction_of_many_levels_stays_as_codes(rng):
    a, b, y = *rng.integers(0, 150, (2, 50_000)), rng.normal(size=50_000)
    fit = fit_formula("y ~ C(a):C(b) - 1", {"a": a, "b": b, "y": y}, l2=1)
    cell = a + 150 * b
    assert fit.names[151] == "C(a)[1]:C(b)[1]"
    assert_allclose(
        fit.coef, np.bincount(cell, y, 22_500) / (np.bincount(cell, None, 22_500) + 2), atol=1e-7
    )
    with pytest.raises(
        MemoryError, match="the term C.y.:C.a.:C.b. would have 1,125,000,000 columns"
    ):
        fit_formula("a ~ C(y):C(a):C(b)", {"a": a, "b": b, "y": y}, l2=1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("children ~ agee", {}, "'agee', which is not among the columns of frame: 'age'"),
        ("children ~ I(age * eduk)", {}, "has 'eduk', which is neither"),
        ("children ~ I(age * DATA.educ)", {}, "takes DATA.educ from outside the frame"),
        ("children ~ age +", {}, "cannot be read"),
        ("age + educ", {}, "must be 'response ~ terms'"),
        ("children ~ age | job", {}, "must be 'response ~ terms'"),
        ("children + age ~ job", {}, "has 2 responses"),
        ("children ~ I(age ^ 2)", {}, r"write \*\*"),
        ("children ~ log(children)", {}, r"the term log\(children\) is -inf in row \d"),
        ("children ~ log(job)", {}, r"the term log\(job\) cannot be computed"),
        ("children ~ log(text)", {}, "column 'text' of frame holds numbers as text"),
        ("children ~ I(rank > 'mild')", {}, "would be compared as text"),
        ("children ~ C(job, Treatment('none'))", {}, "do not suit its levels"),
        ("children ~ C(job, levels=['office'])", {}, "unseen level 'manual' in row 0"),
        ("children ~ C(poly(age, 2))", {}, "several columns"),
        ("children ~ age", {"weights": "w"}, "weights is 'w', which is not among"),
        ("children ~ offset(age)", {"offset": DATA.age}, "make those a column"),
        ("children ~ age", {"weights": DATA.age[::-1]}, "index of weights differs"),
        ("children ~ age", {"intercept": False}, "add '- 1'"),
        ("cbind(rating, children) ~ age", {}, "is a binomial response"),
    ],
)
def test_bad_formulas(formula, options, message):
    frame = DATA.assign(text=DATA.age.astype(str), rank=DATA.faith.astype("category"))
    with pytest.raises((ValueError, TypeError), match=message):
        fit_formula(formula, frame, **options)
