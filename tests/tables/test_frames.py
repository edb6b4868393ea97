"""Data frames. Expected values come from statsmodels, or from fits to matrices coded by hand."""

import pickle
import subprocess
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose

import glmcore
from glmcore.backend import Space
from glmcore.operators.categorical import Categorical, Contrasts
from glmcore.operators.dense import Dense
from glmcore.operators.stack import Stack

from ..backends import open_backend

N = 150
RNG = np.random.default_rng(0)
SIZES = ["small", "medium", "large"]
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "region": RNG.choice(["west", "east", "north"], N),
        "year": RNG.integers(2000, 2010, N),
        "size": pd.Categorical(RNG.choice(SIZES, N), SIZES),
        "owner": RNG.random(N) < 0.5,
    }
)
Y = RNG.poisson(np.exp(0.5 + 0.5 * FRAME.x + 0.5 * (FRAME.region == "west")))
WEIGHTS, OFFSET = RNG.integers(1, 4, N), RNG.normal(0, 0.2, N)
NAMES = ["x", "region[east]", "region[north]", "region[west]", "year"]
NAMES += [*(f"size[{size}]" for size in SIZES), "owner"]
FULL = np.c_[
    FRAME.x,
    FRAME.region.to_numpy()[:, None] == ["east", "north", "west"],
    FRAME.year,
    FRAME["size"].to_numpy()[:, None] == SIZES,
    FRAME.owner,
].astype(float)
KEPT = [0, 2, 3, 4, 6, 7, 8]
REDUCED = FULL[:, KEPT]


def polars(frame):
    return pl.from_pandas(frame).with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(SIZES)))


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


FORMS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype({name: object for name in frame if name != "size"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "sparse": lambda frame: frame.astype({"x": pd.SparseDtype(float, 0)}),
    "decimal": lambda frame: frame.assign(year=frame.year.map(Decimal)),
    "polars": polars,
    "polars categorical": lambda frame: polars(frame).cast({"region": pl.Categorical}),
    "polars decimal": lambda frame: polars(frame).cast({"year": pl.Decimal(10, 2)}),
    "polars wide integers": lambda frame: polars(frame).cast({"year": pl.Int128}),
    "dictionary": dict,
    "arrow": arrow,
    "arrow chunks": lambda frame: pa.concat_tables([arrow(frame[:3]), arrow(frame[3:])]),
    "record batch": lambda frame: arrow(frame).to_batches()[0],
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
every_library = pytest.mark.parametrize("form", [FORMS["pandas"], polars, arrow])


def same(fit, expected):
    assert_allclose(fit.coef, expected.coef, rtol=0, atol=1e-6)
    assert_allclose(fit.intercept, expected.intercept, rtol=1e-6, atol=1e-6)


def with_value(frame, column, row, value):
    frame = frame.astype({column: object} if column == "owner" else {})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize("name", ["numpy", "numpy32", "torch", "strict"])
def test_the_operators_are_their_dense_matrices(name, rng):
    codes, entries = rng.integers(0, 4, (3, 40)), rng.normal(size=40)
    coding, numbers, onehot = rng.normal(size=(4, 2)), rng.normal(size=(40, 2)), np.eye(4)[codes]
    A = np.c_[onehot[0, :, :3], numbers, onehot[1] * entries[:, None], onehot[2] @ coding]
    with open_backend(name) as backend:
        space = Space.of(backend(A))
        a, b, c = map(space.indices, codes)
        whole = Stack(
            [
                Categorical(a, 3, space),
                Dense(backend(numbers), space),
                Categorical(b, 4, space, backend(entries)),
                Contrasts(Categorical(c, 4, space), backend(coding)),
            ]
        )
        for index in (range(11), [1, 2, 4, 5, 8, 10], [6]):
            X, B = whole.columns(space.indices(index)), A[:, list(index)]
            for batch in ((), (2,)):
                v, u = rng.normal(size=(*batch, len(index))), rng.normal(size=(*batch, 40))
                backend.check(X.matvec(backend(v)), v @ B.T)
                backend.check(X.rmatvec(backend(u)), u @ B)
                backend.check(X.squares(backend(u)), u @ B**2)
                backend.check(X.gram(backend(u)), B.T @ (u[..., None] * B))
                backend.check(X.cross(whole, backend(u)), B.T @ (u[..., None] * A))
            backend.check(whole.values(space.indices(index)), B)


@every_form
def test_every_form_gives_the_fit_of_the_coded_matrix(form):
    fit = glmcore.fit(form(FRAME), Y, "poisson", weights=WEIGHTS, offset=OFFSET)
    assert list(fit.names) == [NAMES[j] for j in KEPT]
    same(fit, glmcore.fit(REDUCED, Y, "poisson", weights=WEIGHTS, offset=OFFSET))
    fit = glmcore.fit(form(FRAME), Y, "poisson", l2=2)
    assert list(fit.names) == NAMES
    same(fit, glmcore.fit(FULL, Y, "poisson", l2=2))
    assert_allclose(fit.predict(FRAME), np.exp(FULL @ fit.coef + fit.intercept))


def test_inference_matches_statsmodels():
    fit = glmcore.fit(FRAME, Y, "poisson")
    model = sm.GLM(Y, sm.add_constant(REDUCED), sm.families.Poisson())
    expected, clusters = model.fit(tol=1e-13), np.arange(N) % 9
    assert_allclose(fit.std_errors(), expected.bse, rtol=1e-6)
    assert_allclose(fit.std_errors("hc0"), model.fit(cov_type="HC0").bse, rtol=1e-6)
    by_cluster = model.fit(
        cov_type="cluster", cov_kwds={"groups": clusters, "use_correction": False}
    )
    assert_allclose(fit.std_errors("cluster", clusters), by_cluster.bse * (9 / 8) ** 0.5, rtol=1e-6)
    assert_allclose(fit.leverage(), expected.get_hat_matrix_diag(), rtol=1e-6)
    interval = expected.get_prediction(model.exog[:5]).conf_int()
    assert_allclose(np.transpose(fit.predict_interval(FRAME[:5])), interval, rtol=1e-6)
    wald = expected.wald_test(np.eye(8)[[2, 3]], scalar=True)
    assert fit.wald_test("region").statistic == pytest.approx(wald.statistic)
    assert "size[large]" in str(fit.summary())


@pytest.mark.parametrize(
    "options",
    [{"l1": 3}, {"l1": 3, "standardize": True}, {"l2": np.eye(9) + 0.5}, {"l2": 1, "lower": 0}],
)
def test_penalties(options):
    fit, expected = (glmcore.fit(X, Y, "poisson", **options) for X in (FRAME, FULL))
    assert_allclose(fit.predict(FRAME), expected.predict(FULL), rtol=1e-6)


def test_the_other_fitting_functions():
    grid = {"l1": [20, 5], "l1_ratio": 0.5}
    path, expected = (glmcore.fit_path(X, Y, "poisson", **grid) for X in (FRAME, FULL))
    same(path, expected)
    cv, expected = (glmcore.cross_validate(X, Y, "poisson", **grid) for X in (FRAME, FULL))
    assert_allclose(cv.mean_deviance, expected.mean_deviance, rtol=1e-6)
    assert list(cv.best.names) == NAMES
    y = Y * (np.arange(N) % 3 > 0)
    zi = glmcore.fit_zero_inflated(FRAME, y, FRAME[["region"]])
    expected = glmcore.fit_zero_inflated(REDUCED, y, REDUCED[:, 1:3])
    same(zi.count, expected.count)
    same(zi.inflation, expected.inflation)
    gam = glmcore.fit_gam(FRAME, Y, "poisson", smooth=["x"], smoothing=1.0)
    expected = glmcore.fit_gam(REDUCED, Y, "poisson", smooth=[0], smoothing=1.0)
    assert_allclose(gam.predict(FRAME), expected.predict(REDUCED), rtol=1e-6)


def test_a_batch_of_responses():
    responses = np.stack([Y, Y[::-1]])
    same(*(glmcore.fit(X, responses, "poisson") for X in (FRAME, REDUCED)))


def test_with_no_intercept_the_first_categorical_keeps_every_level():
    fit = glmcore.fit(FRAME[["region", "size"]], Y, intercept=False)
    assert fit.names == (*NAMES[1:4], *NAMES[6:8])
    assert_allclose(fit.coef, np.linalg.lstsq(FULL[:, [1, 2, 3, 6, 7]], Y)[0], atol=1e-7)


def test_a_level_that_no_row_has():
    frame = FRAME[["size"]].astype(pd.CategoricalDtype(["tiny", *SIZES]))
    assert glmcore.fit(frame, Y).names == ("size[medium]", "size[large]")
    ridge = glmcore.fit(frame, Y, l2=1)
    assert (ridge.names[0], ridge.coef[0]) == ("size[tiny]", 0)
    assert ridge.predict(pd.DataFrame({"size": ["tiny"]})) == ridge.intercept


def test_one_level_and_a_level_in_nearly_every_row():
    frame = pd.DataFrame({"constant": "a", "rare": np.where(np.arange(N) < 2, "a", "b")})
    fit = glmcore.fit(frame, Y)
    assert fit.names == ("rare[b]",)
    assert_allclose(fit.predict(frame[1:3]), [Y[:2].mean(), Y[2:].mean()])


def test_warnings_name_the_columns():
    with pytest.warns(glmcore.RankWarning, match=r"again\[north\], again\[west\]"):
        glmcore.fit(FRAME.assign(again=FRAME.region), Y)
    with pytest.warns(glmcore.SeparationWarning, match=r"by region\[north\]:"):
        glmcore.fit(FRAME, Y * (FRAME.region != "north"), "poisson")


def test_float32_is_kept_if_every_number_has_it():
    frame = FRAME.astype({"x": "float32"})
    assert glmcore.fit(frame, Y).coef.dtype == np.float64
    fit = glmcore.fit(frame.drop(columns="year"), Y)
    assert fit.coef.dtype == fit.predict(frame).dtype == np.float32
    assert_allclose(fit.coef, glmcore.fit(np.delete(REDUCED, 3, 1), Y).coef, atol=1e-4)


@every_library
def test_prediction_matches_columns_by_name_and_levels_by_value(form):
    fit = glmcore.fit(FRAME, Y, "poisson")
    expected, rows = np.exp(REDUCED @ fit.coef + fit.intercept), (FRAME.region == "west").to_numpy()
    new = FRAME.loc[rows, ::-1].assign(unrelated=None)
    new["size"] = new["size"].cat.reorder_categories(SIZES[::-1])
    assert_allclose(fit.predict(form(new)), expected[rows])
    assert fit.predict(form(FRAME[:0])).shape == (0,)
    with pytest.raises(
        ValueError, match="column 'region' of X has the unseen level 'moon' in row 4"
    ):
        fit.predict(form(with_value(FRAME, "region", 4, "moon")))
    with pytest.raises(ValueError, match="column 'x' of X is missing in row 4"):
        fit.predict(form(with_value(FRAME, "x", 4, None)))
    with pytest.raises(ValueError, match="X has no column 'year'"):
        fit.predict(form(FRAME.drop(columns="year")))
    with pytest.raises(ValueError, match="column 'x' of X holds labels"):
        fit.predict(form(FRAME.assign(x=FRAME.region)))


def test_levels_that_are_numbers_or_intervals_match_by_value(tmp_path):
    frame = pd.DataFrame(
        {"year": FRAME.year.astype("category"), "band": pd.cut(FRAME.x, [-9, 0, 9])}
    )
    fit = glmcore.fit(frame, Y)
    assert fit.names[-2:] == ("year[2009]", "band[(0, 9]]")
    fit.save(tmp_path / "fit.json")
    new = frame.astype({"year": float})
    assert (glmcore.load(tmp_path / "fit.json").predict(new) == fit.predict(frame)).all()


def test_dates_as_levels_match_in_any_unit_and_library():
    days = pd.Categorical(pd.to_datetime(["2020-01-01 00:00", "2020-01-01 12:00"]))
    fit = glmcore.fit(pd.DataFrame({"day": days}), [1.0, 5.0])
    assert fit.predict(pl.DataFrame({"day": np.array(["2020-01-01"], "M8[D]")})) == pytest.approx(1)


def test_a_column_may_have_the_name_of_an_attribute():
    names = ["column_names", "index", "columns", "matvec", "to_native", "shape", "dtype"]
    same(glmcore.fit(pd.DataFrame(REDUCED, columns=names), Y), glmcore.fit(REDUCED, Y))


def test_arrays_and_frames_of_numbers_stand_for_each_other():
    frame = pd.DataFrame(REDUCED)
    named, bare = glmcore.fit(frame, Y), glmcore.fit(REDUCED, Y)
    assert named.names == tuple("0123456")
    assert_allclose(named.predict(torch.tensor(REDUCED)), bare.predict(frame))
    assert_allclose(named.predict(frame.iloc[:, ::-1]), bare.predict(REDUCED))
    with pytest.raises(TypeError, match="pass a data frame"):
        glmcore.fit(FRAME, Y).predict(REDUCED)


@every_form
@pytest.mark.parametrize("column", ["x", "region", "size", "owner"])
def test_missing_values(form, column):
    frame = form(with_value(with_value(FRAME, column, 9, None), column, 5, None))
    with pytest.raises(ValueError, match=f"column '{column}' of X is missing in row 5 and 1 more"):
        glmcore.fit(frame, Y)
    fit = glmcore.fit(frame, Y, missing="drop")
    same(fit, glmcore.fit(np.delete(REDUCED, [5, 9], 0), np.delete(Y, [5, 9])))
    assert "dropped 2 of 150 rows" in str(fit.summary())


@pytest.mark.parametrize(
    "vector",
    [
        lambda v: np.array(v, dtype=float),
        lambda v: np.array(v, dtype=float)[:, None],
        lambda v: torch.tensor(np.array(v, dtype=float)),
        lambda v: np.ma.masked_invalid(np.array(v, dtype=float)),
        lambda v: pd.Series(v, dtype="Float64"),
        lambda v: pd.DataFrame({"v": v}),
        list,
        pl.Series,
        pa.array,
    ],
)
def test_dropping_looks_at_every_argument(vector):
    def with_gap(values, row):
        return vector([None if i == row else float(v) for i, v in enumerate(values)])

    vectors = {"y": with_gap(Y, 1), "weights": with_gap(WEIGHTS, 2), "offset": with_gap(OFFSET, 3)}
    with pytest.raises(ValueError, match=r"y is missing in row 1|y\[1(, 0)?\] is"):
        glmcore.fit(FRAME, **vectors)
    fit = glmcore.fit(with_value(FRAME, "x", 0, None), **vectors, missing="drop")
    expected = glmcore.fit(REDUCED[4:], Y[4:], weights=WEIGHTS[4:], offset=OFFSET[4:])
    same(fit, expected)
    clusters = np.arange(N) % 9
    assert_allclose(
        fit.std_errors("cluster", clusters), expected.std_errors("cluster", clusters[4:])
    )


def test_dropping_comes_before_the_levels_and_keeps_the_callers_row_numbers():
    frame = with_value(with_value(FRAME, "region", 0, "moon"), "x", 0, None)
    assert glmcore.fit(frame, Y, missing="drop").names == glmcore.fit(FRAME, Y).names
    frame = with_value(frame, "x", 7, np.inf).set_axis(range(100, 250))
    with pytest.raises(ValueError, match=r"column 'x' of X is inf in row 7 \(index 107\)"):
        glmcore.fit(frame, Y, missing="drop")
    with pytest.raises(ValueError, match="every row has a missing value"):
        glmcore.fit(FRAME.assign(x=np.nan), Y, missing="drop")


def test_dropping_cuts_a_matrix_beside_a_frame():
    y, Z = Y * (np.arange(N) % 3 > 0), with_value(FRAME, "region", 0, None)[["region"]]
    expected = glmcore.fit_zero_inflated(REDUCED[1:], y[1:], REDUCED[1:, 1:3])
    for X in (REDUCED, sp.coo_array(REDUCED)):
        same(glmcore.fit_zero_inflated(X, y, Z, missing="drop").count, expected.count)


@every_library
@pytest.mark.parametrize(
    "text", [["1,5", "2,25"], [" 2.0", "3.5 "], ["1", "20", "n/a"], ["$1,200.50", "-3e2", "15%"]]
)
def test_numbers_read_as_text(form, text):
    frame = FRAME.assign(price=np.resize(text, N))
    with pytest.raises(ValueError, match="column 'price' of X holds numbers as text"):
        glmcore.fit(form(frame), Y, l2=1)


def test_labels_that_look_like_numbers():
    frame = pd.DataFrame({"zip": pd.Categorical(np.resize(["02134", "10001"], N))})
    frame["children"] = np.resize(["0", "1", "2+"], N)
    assert glmcore.fit(frame, Y).names == ("zip[10001]", "children[1]", "children[2+]")


@pytest.mark.parametrize("name", ["y", "weights", "offset"])
def test_an_index_that_differs_is_an_error(name):
    frame = FRAME.sort_values("x")
    vectors = {"y": Y, name: pd.Series(WEIGHTS)}
    with pytest.raises(ValueError, match=rf"index of {name} differs.*{name}.loc\[X.index\]"):
        glmcore.fit(frame, **vectors)
    vectors[name] = vectors[name].loc[frame.index]
    fit = glmcore.fit(frame, **vectors)
    same(fit, glmcore.fit(REDUCED[frame.index], **{k: np.asarray(v) for k, v in vectors.items()}))
    with pytest.raises(ValueError, match="index of offset differs"):
        fit.predict(frame, pd.Series(OFFSET))


@pytest.mark.parametrize(
    ("vector", "classes"),
    [
        (pd.Series, None),
        (lambda s: pd.Series(s, dtype="boolean"), None),
        (lambda s: pd.Series(1 * s, dtype="category"), None),
        (lambda s: pd.Series(1 + s, dtype="int8[pyarrow]"), (1, 2)),
        (pl.Series, None),
        (lambda s: pd.Series(np.where(s, "yes", "no")), ("no", "yes")),
        (lambda s: pd.Categorical(np.where(s, "yes", "no"), ["yes", "?", "no"]), ("no", "yes")),
        (lambda s: pd.Categorical.from_codes(1 * s, ["low", "high"], True), ("low", "high")),
        (lambda s: pl.Series(np.where(s, "yes", "no")), ("no", "yes")),
        (lambda s: pa.array(np.where(s, "yes", "no")).dictionary_encode(), ("no", "yes")),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the declared order points to 'no'")
def test_a_binomial_response_may_be_any_series(vector, classes):
    expected = glmcore.fit(REDUCED, 1.0 * (Y > 1), "binomial")
    for X in (FRAME, REDUCED):
        fit = glmcore.fit(X, vector(Y > 1), "binomial")
        same(fit, expected)
        assert fit.classes == classes


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (FRAME[["x", "x"]], Y, "two columns named 'x'"),
        (FRAME[:0], Y[:0], "no rows"),
        (FRAME.x, Y, r"pass X.to_frame\(\)"),
        (FRAME, Y[1:], "X has 150 rows"),
        (FRAME, FRAME.region, "y holds labels"),
        (FRAME, pd.Series(Y).astype(str), "y holds numbers as text"),
        (FRAME, "x", "y is the name 'x', but must be values"),
        (FRAME.assign(z=1j), Y, "column 'z' of X holds complex numbers"),
        (FRAME.assign(z=pd.Timestamp("2020", tz="UTC")), Y, "column 'z' of X holds dates"),
        (FRAME.assign(z=pd.Timestamp("2020").date()), Y, "column 'z' of X holds dates"),
        (polars(FRAME.assign(z=pd.Timestamp("2020"))), Y, "column 'z' of X holds dates"),
        (arrow(FRAME.assign(z=pd.Timedelta("1D"))), Y, "column 'z' of X holds durations"),
        (FRAME.assign(z=[[1, 2]] * N), Y, "column 'z' of X holds objects"),
        (pl.DataFrame({"z": [[1, 2]] * N}), Y, "column 'z' of X holds objects"),
        (pl.DataFrame({"z": [{"a": 1, "b": 2}] * N}), Y, "column 'z' of X holds objects"),
        (polars(FRAME).lazy(), Y, r"pass X.collect\(\)"),
    ],
)
def test_bad_input(X, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        glmcore.fit(X, y)


def test_many_levels_make_no_one_hot_or_gram_matrix(rng):
    codes, y = np.arange(60_000) % 20_000, rng.normal(size=60_000)
    frame = pd.DataFrame({"id": pd.Categorical(codes)})
    tracemalloc.start()
    fit = glmcore.fit(frame, y, l2=1, intercept=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # those would take 9.6 and 3.2 GB
    assert_allclose(fit.coef, np.bincount(codes, y) / (3 + 2), atol=1e-7)
    with pytest.raises(MemoryError, match="Gram matrix"):
        fit.std_errors()


def test_dummies_that_cannot_fit_in_memory_are_refused():
    column = pd.arrays.SparseArray.from_spmatrix(sp.csc_matrix((10**9, 1)))
    frame = pd.DataFrame(dict.fromkeys(range(2000), column))
    with pytest.raises(MemoryError, match="in place of their dummies"):
        glmcore.fit(frame, [0.0])


def test_a_fit_is_independent_of_the_frame_and_keeps_no_rows(tmp_path):
    frame = pd.concat([FRAME] * 40, ignore_index=True)
    before = frame.copy()
    fit = glmcore.fit(frame, np.tile(Y, 40), "poisson")
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[:, "x"], frame.loc[:, "size"] = 0.0, "small"
    fit.save(tmp_path / "fit.json")
    assert len(pickle.dumps(fit)) < 5000 > (tmp_path / "fit.json").stat().st_size
    for copy in (glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert (copy.predict(polars(FRAME)) == fit.predict(FRAME)).all()
        assert str(copy.summary()) == str(fit.summary())


def test_polars_needs_neither_pandas_nor_arrow():
    script = """
import sys
sys.modules["pandas"] = sys.modules["pyarrow"] = None
import polars as pl, glmcore
frame = pl.DataFrame({"g": ["a", "b", None, "b"], "flag": [True, None, False, True]})
print(glmcore.fit(frame, [1, 9, 9, 4], l2=1e-9, missing="drop").predict(frame[[0, 3]]).round(4))
"""
    paths = f"import sys; sys.path[:] = {sys.path!r}"
    done = subprocess.run([sys.executable, "-c", paths + script], capture_output=True, text=True)
    assert done.stdout == "[1. 4.]\n", done.stderr
