"""Frames as ``read_csv`` gives them, and what a user of R types first."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from glmcore import ModelWarning, Multinomial, cross_validate, fit, fit_zero_inflated

N = 90
_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": _rng.uniform(1, 3, N), "g": np.resize(["a", "b", "c"], N)})
DATA["y"] = _rng.poisson(3, N) * (_rng.random(N) < 0.7)
GAPPY = DATA.assign(g=DATA.g.where(DATA.index % 10 != 4))


@pytest.mark.parametrize("text", ["NA", "?", "NULL", "#N/A"])
def test_text_that_stands_for_a_gap_is_doubted(text):
    file = GAPPY.to_csv(na_rep=text, index=False).encode()
    with pytest.warns(ModelWarning, match="column 'g' of frame has the text .* not count as miss"):
        assert fit("y ~ g", frame := pl.read_csv(file), missing="drop").n_obs == N
    assert fit("y ~ C(g)", frame).n_obs == N
    assert fit("y ~ g", pl.read_csv(file, null_values=text), missing="drop").n_obs == N - 9


def test_an_answer_such_as_none_is_no_gap():
    assert fit("y ~ g", DATA.replace({"g": {"a": "None", "b": "unknown"}})).notes == ()


def test_a_class_that_stands_for_a_gap_is_doubted():
    frame = GAPPY.fillna("NA")
    for rows in (frame, dd.from_pandas(frame, 2)):
        with pytest.warns(ModelWarning, match="y has the text 'NA'"):
            fit("g ~ x", rows, "multinomial")
    assert fit("g ~ x", frame, Multinomial(classes=["a", "b", "c", "NA"])).notes == ()
    assert fit("g ~ x", frame.astype({"g": "category"}), "multinomial").notes == ()


def test_the_nameless_column_of_an_index_is_a_term_like_any():
    frame = pl.read_csv(io.StringIO(DATA[["x", "y"]].to_csv()))
    design = np.c_[np.ones(N), np.arange(N), DATA.x]
    expected = np.linalg.lstsq(design, DATA.y)[0]
    for formula in ("y ~ .", "y ~ I(Q('') * 1) + x"):
        assert_allclose(fit(formula, frame).coef, expected[1:])
    assert fit("y ~ . - ``", frame).names == ("x",)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_row_with_no_fold_is_dropped(chunked):
    options = {"folds": "g", "l1": [10.0, 1.0]}
    expected = cross_validate("y ~ x", GAPPY.dropna(), **options).mean_deviance
    frame = dd.from_pandas(GAPPY, 2) if chunked else GAPPY
    for arguments in (("y ~ x", frame), (frame[["x", "g"]], frame.y)):
        found = cross_validate(*arguments, missing="drop", **options)
        assert_allclose(found.mean_deviance, expected)
        assert found.best.notes == ("dropped 9 of 90 rows for missing values",)
        with pytest.raises(ValueError, match="column 'g' .* missing in row .*missing='drop'"):
            cross_validate(*arguments, **options)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + (1 | g)", "no random effects"),
        ("y ~ x + (1 + x | g)", "no random effects"),
        ("g == 'a' ~ x", r"comparison goes in I\(\)"),
        ("y ~ log(x) > 1", r"comparison goes in I\(\)"),
        ("y ~ I(g %in% c('a', 'b'))", "write isin"),
        ("y ~ I(g in ['a', 'b'])", "write isin"),
        ("y ~ I(!(x > 2))", "write ~ for"),
        ("y ~ is.na(x)", r"a\.isna\(\)"),
        ("y ~ as.numeric(x)", "Convert the column"),
        ("y ~ ifelse(x > 2, 1, 0)", "Write where"),
        ("y ~ pmin(x, 2)", "Write minimum"),
        ("y ~ te(x, y)", "no tensor products"),
        ("y ~ log(g)", "column 'g' holds text"),
        ("y ~ bs(x, df=4) + `a = b!` + my column", "goes in backticks"),
    ],
)
def test_an_error_says_what_to_write(formula, advice):
    with pytest.raises(ValueError, match=advice) as raised:
        fit(formula, DATA)
    assert "<unknown>" not in str(raised.value)


def test_a_status_in_words_is_to_be_compared():
    frame = DATA.assign(status=np.where(DATA.y > 0, "dead", "alive"))
    with pytest.raises(ValueError, match="as in status == 'dead'"):
        fit("Surv(x, status) ~ g", frame, "cox")


def test_mistakes_in_asking_for_a_prediction():
    model = fit("y ~ x + g", DATA, "poisson")
    with pytest.raises(ValueError, match=r"for one row write \{'x': \[2\], "):
        model.predict({"x": 2, "g": "a"})
    with pytest.raises(ValueError, match="offset is 'link'.* kind='link'"):
        model.predict(DATA, "link")
    with pytest.raises(TypeError, match="Z is the text 'excess_zero'.* by keyword"):
        fit_zero_inflated("y ~ x | x", DATA).predict(DATA, "excess_zero")
    with pytest.raises(ValueError, match=r"fill it in \(a prediction takes missing="):
        model.deviance_of(GAPPY)


def test_text_is_not_blamed_for_a_wrong_option():
    with pytest.raises(ValueError, match=r"argument 'ordered'\)$"):
        fit("y ~ factor(g, ordered=TRUE)", DATA)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((DATA, "y ~ x"), "pass it first"),
        (("y ~ x", "poisson", DATA), "unknown family of type DataFrame;"),
        (("y ~ x", "claims.csv"), "read_csv"),
        (("y ~ offset(1e4 * x)", DATA, "poisson"), "pass them as exposure"),
    ],
)
def test_a_call_in_another_librarys_form_is_told_the_remedy(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(*arguments)


def test_a_missing_label_is_named_by_its_row_in_the_frame():
    model = fit("y ~ x", GAPPY.assign(x=GAPPY.x.where(GAPPY.index > 1)), missing="drop")
    with pytest.raises(ValueError, match=r"clusters\[4\] is missing"):
        model.std_errors("cluster", "g")


def test_fits_that_dropped_other_rows_are_told_so():
    full, reduced = (fit(formula, GAPPY, missing="drop") for formula in ("y ~ x + g", "y ~ x"))
    with pytest.raises(ValueError, match="81 and 90 rows; drop incomplete rows"):
        full.lr_test(reduced)


def test_a_holder_of_many_fits_says_how_to_pick_one():
    cv = cross_validate("y ~ x", DATA, l1=[10.0, 1.0])
    with pytest.raises(AttributeError, match=r"use cv\.best\.predict"):
        cv.predict(DATA)
    with pytest.raises(AttributeError, match=r"use path\[i\]\.summary"):
        cv.path.summary()
