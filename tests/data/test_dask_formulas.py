"""Formulas, folds and reports on Dask frames. The expected values are those in memory."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from numpy.testing import assert_allclose, assert_array_equal

import glmcore
from glmcore.data.chunked_groups import with_random_folds
from glmcore.data.reading import read
from glmcore.families import as_family

N = 400


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def rows(rng):
    """Sorted by x, so that no partition is like the whole. The first levels come last."""
    x, t = np.sort(rng.uniform(1, 9, N)), rng.uniform(0.5, 2, N)
    g = np.r_[rng.choice(["west", "north"], N - 100), rng.choice(["east", "west"], 100)]
    frame = pd.DataFrame({"x": x, "z": rng.normal(size=N), "g": g, "t": t})
    frame["k"] = np.where(x < 5, 10, rng.choice([2, 10, 3], N))
    frame["y"] = rng.negative_binomial(4, 4 / (4 + t * np.exp(0.2 * x + 0.3 * frame.z)))
    frame["w"], frame["fold"] = rng.integers(0, 4, N), rng.choice(list("abc"), N)
    return frame.assign(answer=np.where((x > 5) & (frame.z > 0), "no", "yes"))


def cut_up(frame, edges=(0, 150, 150, 151, N)):
    """Uneven partitions, of which one is empty and one has a single row."""
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in itertools.pairwise(edges)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def same(actual, expected):
    assert (actual.names, actual.notes) == (expected.names, expected.notes)
    assert_allclose(actual.coef, expected.coef, atol=1e-6)


def same_table(actual, expected):
    actual, expected = actual.to_frame(), expected.to_frame()
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-5, atol=1e-7)


def halved(x):
    return x / 2


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ g * z + C(k, Sum) + offset(log(t))", {"weights": "w"}),
        ("y ~ . - fold - answer", {"freq_weights": "w + 1", "exposure": "t"}),
        ("y ~ bs(x, df=4) + scale(z):g + poly(t, 2)", {"weights": "scale(t) + 3"}),
        ("y ~ ns(x, df=3) + cut(z, 3) + cr(t, df=3) + center(log(w + 1))", {}),
        ("y ~ factor(k) + relevel(g, ref='north') + cut(x, [0, 3, 7, Inf]) - 1", {}),
        ("y ~ factor(k, labels=['a', 'b', 'c']) + cut(x, [0, 5, 9, 20]) + C(z > 0)", {"l2": 1.0}),
        ("y ~ halved(x) + g.str.upper()", {}),
        ("cbind(y, w) ~ z + g", {"family": "binomial"}),
        ("answer ~ t + k", {"family": "binomial", "success": "no"}),
    ],
)
def test_a_formula_means_what_it_does_in_memory(formula, options, rows):
    frame, options = cut_up(rows), {"family": "poisson"} | options
    fit, expected = (glmcore.fit(formula, data, **options) for data in (frame, rows))
    same(fit, expected)
    assert fit.classes == expected.classes
    assert_allclose(fit.predict(frame).compute(), expected.predict(rows), rtol=1e-6)
    assert_allclose(fit.deviance_of(frame), expected.deviance_of(rows), rtol=1e-6)


def test_rows_are_dropped_before_a_transform_sees_them(rows, tmp_path):
    rows.loc[[3, 150, 399], "z"] = np.nan
    rows.loc[rows.k == 3, "t"] = np.nan
    weights = rows.w.where(rows.index != 0).to_numpy()
    formula, options = "y ~ ns(x, df=3) + z + factor(k) + offset(log(t))", {"weights": weights}
    fit, expected = (
        glmcore.fit_formula(formula, data, "poisson", missing="drop", **options)
        for data in (cut_up(rows), rows)
    )
    same(fit, expected)
    fit.save(tmp_path / "fit")
    loaded, new = glmcore.load(tmp_path / "fit"), rows.dropna()
    assert_allclose(loaded.predict(new), expected.predict(new), rtol=1e-6)
    assert_allclose(loaded.std_errors(), expected.std_errors(), rtol=1e-6)
    with pytest.raises(ValueError, match=r"column 't' of frame is missing|column 'z' of frame"):
        glmcore.fit(formula, cut_up(rows), "poisson")


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x.shift().fillna(0))", "x.rank()", "gap.ffill()", "isin(k, w)"],
)
def test_a_term_that_depends_on_other_rows_is_refused(term, rows):
    rows["gap"] = rows.x.where(rows.index != 151)
    rows.loc[399, "w"] = 10
    with pytest.raises(ValueError, match=r"depends on the other rows.*column of the frame"):
        glmcore.fit(f"y ~ {term}", cut_up(rows), missing="drop")


def test_only_the_columns_that_a_transform_needs_are_gathered(rows):
    gathered = []

    def record(key, result, *_):
        if "glmcore-piece" in str(key):
            gathered.extend(result[0].columns)

    with Callback(posttask=record):
        formula = "y ~ scale(x) + log(t) + relevel(g, 'west') + factor(k) + cut(z, [-9, 0, 9])"
        glmcore.fit(formula, cut_up(rows))
    assert set(gathered) == {"x"}


def test_bad_formulas_are_explained(rows):
    frame = cut_up(rows)
    outside = frame.x  # noqa: F841
    for formula, message in [
        ("y ~ nothing", "'nothing', which is not among the columns"),
        ("y ~ I(z + outside)", "from outside the frame"),
        ("y ~ cut(x, [0, 4, 8])", "chunk 3.*has no level for row"),
        ("y ~ log(z)", "log.z. is nan in row"),
        ("g ~ x", "holds labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            glmcore.fit(formula, frame)


def test_y_left_in_the_frame_is_doubted(rows):
    frame = cut_up(rows[["x", "z"]])
    with pytest.warns(glmcore.ModelWarning, match="column 'z' of X is y itself"):
        glmcore.fit(frame, frame.z, l2=1.0)
    glmcore.fit(frame, frame.z.clip(upper=1.0))


def test_zero_inflation(rows, rng):
    rows["y"] *= rng.random(N) < 0.7
    frame, formula = cut_up(rows, (0, 150, N)), "y ~ scale(x) + g + offset(log(t)) | center(z)"
    fit, expected = (glmcore.fit_zero_inflated(formula, data) for data in (frame, rows))
    assert_allclose(fit.coef, expected.coef, atol=1e-6)
    same_table(fit.marginal_effects(), expected.marginal_effects())
    for options in ({}, {"kind": "excess_zero"}, {"kind": "probability", "counts": range(3)}):
        found = fit.predict(frame, **options).compute()
        assert_allclose(found, expected.predict(rows, **options), rtol=1e-5)
    X, Z = rows[["x"]], rows[["z"]]
    plain = glmcore.fit_zero_inflated(X, rows.y, Z)
    arrays = da.from_array(X.to_numpy(), 70), da.from_array(Z.to_numpy(), 90)
    for pair in (arrays, (frame[["x"]], frame[["z"]]), (frame[["x"]], Z)):
        assert_allclose(plain.predict(*pair).compute(), plain.predict(X, Z))


def test_effects_over_the_training_rows(rows):
    rows["flag"] = rows.t > 1
    formula = "y ~ ns(x, df=2) + factor(k) * z + relevel(g, 'west') + flag + I(t > 1.5)"
    fit, expected = (glmcore.fit(formula, d, "poisson", weights="w") for d in (cut_up(rows), rows))
    with pytest.warns(glmcore.ModelWarning, match="jumps at some values of 't'"):
        same_table(fit.marginal_effects(), expected.marginal_effects())
    same_table(fit.contrasts("factor(k)"), expected.contrasts("factor(k)"))


def test_clustered_errors(rows):
    rows.loc[[3, 150], "z"] = np.nan
    frame, options = cut_up(rows), {"weights": "w", "missing": "drop"}
    formula = "y ~ x + I(2 * x) + z + g"
    with pytest.warns(glmcore.RankWarning):
        fit, expected = (glmcore.fit(formula, d, "poisson", **options) for d in (frame, rows))
    errors = expected.std_errors("cluster", "fold")
    for clusters in ("fold", frame.fold, rows.fold, da.from_array(rows.fold.to_numpy(str), 70)):
        assert_allclose(fit.std_errors("cluster", clusters), errors, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="one name or one label a row"):
        fit.std_errors("cluster", ["fold", "k"])
    with pytest.raises(ValueError, match="only one cluster"):
        fit.std_errors("cluster", np.zeros(N))


def same_choice(actual, expected):
    for name in ("l1", "mean_deviance", "std_error", "best_index", "one_se_index"):
        assert_allclose(getattr(actual, name), getattr(expected, name), rtol=1e-5)
    assert_allclose(actual.path.coef, expected.path.coef, atol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_folds_by_name(family, rows):
    rows = rows[["y", "x", "z", "g", "w", "t", "fold"]].assign(z=rows.z.where(rows.index % 50 > 0))
    rows.loc[0, "fold"] = None  # in a row that is dropped
    options = {"folds": "fold", "weights": "w", "exposure": "t", "missing": "drop", "l2": 0.5}
    options |= {"l1": [30.0, 3.0], "l1_ratio": 0.5, "standardize": True}
    pair = (cut_up(rows, (0, 150, N)), rows)
    same_choice(*(glmcore.cross_validate("y ~ .", data, family, **options) for data in pair))


def test_folds_as_a_vector_share_their_passes(rows):
    X, y, folds = rows[["x", "z"]].to_numpy(), rows.y.to_numpy(), np.arange(N) % 20
    chunked, graphs = (da.from_array(X, 250), da.from_array(y, 250)), []
    with Callback(graphs.append):
        glmcore.fit_path(*chunked, "poisson", n_penalties=4)
        one_path = len(graphs)
        found = glmcore.cross_validate(
            *chunked, "poisson", folds=da.from_array(folds, 90), n_penalties=4
        )
    same_choice(found, glmcore.cross_validate(X, y, "poisson", folds=folds, n_penalties=4))
    assert len(graphs) - one_path < 5 * one_path  # for 21 paths, in three batches


def dealt_folds(X, y, chunks, seed):
    data = read(da.from_array(X, (chunks, -1)), y, as_family("binomial"))
    return with_random_folds(data, 5, seed).sum(lambda chunk: (np.zeros(1), list(chunk.groups)))[1]


def test_random_folds_are_balanced_whatever_the_chunks(rows):
    X, y = rows[["t", "k"]].to_numpy(), (rows.answer == "no").to_numpy()
    folds = np.array(dealt_folds(X, y, N, 1))
    assert_array_equal(folds, dealt_folds(X, y, 33, 1))
    assert (folds != dealt_folds(X, y, N, 2)).mean() > 0.6
    assert np.ptp(np.bincount(folds)) == 0 and np.ptp(np.bincount(folds[y])) <= 2
    options = {"family": "binomial", "l1": [5.0, 0.5]}
    found = glmcore.cross_validate(da.from_array(X, 170), y, seed=1, **options)
    same_choice(found, glmcore.cross_validate(X, y, folds=folds, **options))


def test_random_folds_refuse_rows_that_change_places(rows, rng):
    frame = cut_up(rows, (0, N)).map_partitions(lambda p: p.sample(frac=1), meta=rows[:0])
    with pytest.raises(ValueError, match="another order each time"):
        glmcore.cross_validate("y ~ x", frame, l1=[1.0])


def test_bad_folds_are_explained(rows):
    frame = cut_up(rows.assign(gap=rows.k.where(rows.index != 7)))
    for folds, error, message in [
        ("nothing", ValueError, "'nothing', but the frame's columns"),
        ("gap", ValueError, "column 'gap' of frame is missing in row 7"),
        (np.zeros(N), ValueError, "has one label"),
        (np.arange(9), ValueError, "folds has 9 rows"),
        (N + 1, ValueError, "only 400 rows"),
        ([([0], [1])], NotImplementedError, "index pairs need all rows"),
    ]:
        with pytest.raises(error, match=message):
            glmcore.cross_validate("y ~ x", frame, folds=folds)
