"""Awkward names, columns that change their type, and requests that are too large."""

import hashlib
import json

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import glmcore
from glmcore import fit
from glmcore.compat.statsmodels import Poisson

from .test_doubts import DATA, N
from .test_formulas import reloaded

NAMES = ["class", "yield", "lambda", "None", "area_m²", "dose_µg", "e\u0301", "it's (a) b", "."]
CODED = DATA.assign(k=np.resize([1, 2, 3, 2], N))
WIDE = pd.DataFrame(np.random.default_rng(0).random((40, 30))).add_prefix("v").assign(y=1)
SUM = " + ".join(WIDE.columns[:30])


@pytest.mark.parametrize("name", NAMES)
def test_backticks_hold_any_name_anywhere(name, tmp_path):
    frame, quoted = DATA.rename(columns={"x": name}), f"`{name}`"
    for formula, options in [
        ("y ~ log({0}) + {0}:g", {}),
        ("sqrt({0}) ~ .", {}),
        ("y ~ . - {0} + offset(log({0}))", {}),
        ("y ~ z", {"weights": "{0}", "offset": "log({0})", "exposure": "2 * {0}"}),
    ]:
        ours, plain = (
            fit(formula.format(x), rows, "poisson", **{k: v.format(x) for k, v in options.items()})
            for x, rows in ((quoted, frame), ("x", DATA))
        )
        assert_allclose(reloaded(ours, tmp_path).predict(frame), plain.predict(DATA))
    smooth = glmcore.fit_gam(f"y ~ s({quoted}, 4)", frame)
    assert_allclose(smooth.predict(frame), glmcore.fit_gam("y ~ s(x, 4)", DATA).predict(DATA))


@pytest.mark.parametrize("name", ["yield", "area_m²", "dose_µg"])
def test_such_names_bare_and_in_from_formula(name):
    frame, expected = DATA.rename(columns={"x": name}), fit("y ~ log(x)", DATA, "poisson")
    assert_allclose(fit(f"y ~ log({name})", frame, "poisson").coef, expected.coef)
    result = Poisson.from_formula(f"y ~ np.log(`{name}`)", frame).fit(disp=0)
    assert_allclose(result.predict(frame), expected.predict(DATA), rtol=1e-6)


@pytest.mark.parametrize("term", ["I(k == 2)", "isin(k, [2])", "C(k)", "factor(k)", "k.eq(2)", "k"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_numbers_that_become_text(term, convert):
    model = fit(f"y ~ {term}", CODED)
    for unseen in ("raise", "zero"):
        with pytest.raises(ValueError, match="holds (numbers as )?text"):
            model.predict(convert(CODED.astype({"k": str})), unseen=unseen)
    for dtype in (float, "Int8", "category", object):
        assert_allclose(model.predict(convert(CODED.astype({"k": dtype}))), model.predict(CODED))


@pytest.mark.parametrize("term", ["I(k == '2')", "C(k)", "factor(k)"])
def test_text_that_becomes_numbers(term, tmp_path):
    model = reloaded(fit(f"y ~ {term}", CODED.astype({"k": str})), tmp_path)
    with pytest.raises(ValueError, match="holds numbers"):
        model.predict(CODED, unseen="zero")


def test_other_changes_of_type():
    with pytest.raises(ValueError, match="compares text with numbers"):
        fit("y ~ I(k == '2')", CODED)
    with pytest.raises(ValueError, match="numbers as text"):
        fit("y ~ I(k == 2)", CODED.astype({"k": str}))
    with pytest.raises(ValueError, match="holds dates"):
        fit("y ~ g", DATA).predict(DATA.assign(g=pd.Timestamp("2024")), unseen="zero")
    with pytest.raises(ValueError, match="'k' of exog holds text"):
        Poisson.from_formula("y ~ I(k == 2)", CODED).fit(disp=0).predict({"k": ["2"]})
    assert np.isnan(fit("y ~ I(g == 'a')", DATA).predict({"g": [np.nan]}, missing="nan"))


@pytest.mark.parametrize(
    "terms",
    [
        f"({SUM})**8",
        ".^1000000000",
        ":".join([f"({SUM})"] * 5),
        SUM.replace("+", "*"),
        *(f"{name}(v0, df=100_000_000)" for name in ("bs", "cr", "cc")),
        "bs(v0, None, None, 10**6)",
        "bs(v0, knots=range(10**9))",
        "poly(v0, 10**8)",
    ],
)
def test_a_huge_request_is_refused(terms):
    for entry in (fit, Poisson.from_formula):
        with pytest.raises(ValueError, match="limit"):
            entry(f"y ~ {terms}", WIDE)


@pytest.mark.parametrize(
    "term",
    ["ns(v0, 1e9)", "cut(v0, 10**9)", "s(v0, k=10**8)", "bs(v0.abs(), 10**8)"]
    + [":".join(f"C(v{k} > 0.5)" for k in range(30))],
)
def test_other_huge_requests(term):
    with pytest.raises((ValueError, MemoryError), match="limit"):
        glmcore.fit_gam(f"y ~ s(v1) + {term}", WIDE)


def test_a_file_with_a_huge_request_does_not_load(tmp_path):
    fit("y ~ poly(x, 2)", DATA).save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text().replace("Q('x'), 2)", "Q('x'), 100000000)"))
    content = json.dumps(document["result"], sort_keys=True).encode()
    path.write_text(json.dumps(document | {"sha256": hashlib.sha256(content).hexdigest()}))
    with pytest.raises(ValueError, match="limit is 100"):
        glmcore.load(path)


@pytest.mark.parametrize("terms", ["(v2 + v0 + v1 + v3)**3", "(v0:v1 + v2 + v1 + v4:v3)**6"])
def test_a_power_has_formulaics_terms_in_its_order(terms):
    expected = [str(term) for term in formulaic.Formula(terms)][1:]
    assert list(fit(f"v9 ~ {terms}", WIDE).names) == expected
