"""Dask input on the local schedulers. The expected values are those of the same data in memory."""

import pickle
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
from dask.callbacks import Callback
from numpy.testing import assert_allclose
from scipy.special import expit

import glmcore

N, P = 600, 5
ROWS = (150, 0, 1, 249, 200, 0)  # uneven, with empty chunks and a single row


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def d(rng):
    X = rng.normal(size=(N, P)) * (rng.random((N, P)) < 0.6)
    eta = X @ [0.8, -0.5, 0.3, 0.0, 0.0]
    return SimpleNamespace(
        X=X,
        y=1.0 * (rng.random(N) < expit(eta)),
        counts=1.0 * rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
        weights=1.0 * rng.integers(0, 4, N),
        offset=rng.normal(0, 0.2, N),
    )


@pytest.fixture
def frame(d, rng):
    """The level "east" occurs only in the last rows, and "none" in no row."""
    region = np.r_[rng.choice(["west", "north"], N - 100), rng.choice(["east", "west"], 100)]
    size = pd.Categorical(rng.choice(["small", "large"], N), ["small", "none", "large"])
    columns = {"a": d.X[:, 0], "region": region, "size": size, "flag": d.X[:, 1] > 0}
    return pd.DataFrame(columns | {"y": d.y, "w": d.weights, "o": d.offset})


FEATURES = ["a", "region", "size", "flag"]


def chunked(array, rows=ROWS, columns=-1):
    return da.from_array(array, (rows, columns)[: array.ndim])


def unknown(array):
    return array[da.ones(N, chunks=array.chunks[:1], dtype=bool)]


def same(actual, expected, tol=1e-7):
    assert type(actual.coef) is np.ndarray and actual.coef.dtype == expected.coef.dtype
    assert np.all(actual.converged)
    assert_allclose(actual.coef, expected.coef, atol=tol)
    assert_allclose(actual.intercept, expected.intercept, atol=tol)
    assert (actual.names, actual.classes) == (expected.names, expected.classes)


@contextmanager
def passes():
    """Each graph that is run: its number of tasks, and the bytes of glmcore's results."""
    seen = []

    def record(key, result, *_):
        if "glmcore-chunk" in str(key):
            seen[-1].sent.append(sum(part.nbytes for part in result))

    with Callback(
        lambda graph: seen.append(SimpleNamespace(tasks=len(graph), sent=[])), posttask=record
    ):
        yield seen


LAYOUTS = {
    "dense": chunked,
    "one chunk": lambda X: chunked(X, -1),
    "many chunks": lambda X: chunked(X, 9),
    "columns": lambda X: chunked(X, 200, 2),
    "unknown sizes": lambda X: unknown(chunked(X)),
    "unknown sizes, columns": lambda X: unknown(chunked(X, 200, 2)),
    "csr": lambda X: chunked(X).map_blocks(sp.csr_array),
    "csr columns": lambda X: chunked(X, 200, 2).map_blocks(sp.csr_matrix),
    "coo": lambda X: chunked(X).map_blocks(sp.coo_matrix),
    "pydata": lambda X: chunked(X).map_blocks(sparse.COO),
    "undeclared sparse": lambda X: chunked(X).map_blocks(sp.csc_array, meta=np.empty((0, 0))),
    "masked": lambda X: da.ma.masked_invalid(chunked(X)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_fit_in_memory(layout, d):
    X = LAYOUTS[layout](d.X)
    fit, expected = glmcore.fit(X, chunked(d.y), "binomial"), glmcore.fit(d.X, d.y, "binomial")
    same(fit, expected)
    assert_allclose(fit.std_errors(), expected.std_errors(), rtol=1e-6)
    with passes() as seen:
        lazy = fit.predict(X)
    assert isinstance(lazy, da.Array) and not seen
    assert_allclose(lazy.compute(), expected.predict(d.X), rtol=1e-6)


VECTORS = {
    "other chunks": lambda v: chunked(v, (7, 0, 400, 193)),
    "one chunk": lambda v: chunked(v, -1),
    "unknown, in step": lambda v: unknown(chunked(v)),
    "unknown, as many": lambda v: unknown(chunked(v, 100)),
    "unknown, fewer": lambda v: unknown(chunked(v, 250)),
    "column": lambda v: chunked(v[:, None], 77),
    "dask series": lambda v: dd.from_pandas(pd.Series(v), npartitions=4),
    "numpy": np.array,
    "list": list,
    "pandas": pd.Series,
}


@pytest.mark.parametrize("layout", ["dense", "unknown sizes"])
@pytest.mark.parametrize("form", VECTORS)
def test_vectors_are_aligned(form, layout, d):
    X, make = LAYOUTS[layout](d.X), VECTORS[form]
    fit = glmcore.fit(X, make(d.y), "binomial", weights=make(d.weights), offset=make(d.offset))
    same(fit, expected := glmcore.fit(d.X, d.y, "binomial", weights=d.weights, offset=d.offset))
    lazy = fit.predict(X, make(d.offset), "linear")
    assert_allclose(lazy.compute(), expected.predict(d.X, d.offset, "linear"), atol=1e-6)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"weights": 2.0, "offset": 0.5}),
        ("poisson", {"l1": 20.0, "l2": 1.0, "standardize": True}),
        ("poisson", {"lower": 0.0, "intercept": False}),
        ("poisson", {"link": "softplus"}),
        ("poisson", {"l1": np.array([[1.0], [50.0]])}),
        ("negative_binomial", {}),
    ],
)
def test_options_and_statistics(family, options, d):
    fit, expected = (
        glmcore.fit(f(d.X), f(d.counts), family, **options) for f in (chunked, np.array)
    )
    same(fit, expected)
    for name in ("n_obs", "deviance", "null_deviance", "aic", "dispersion"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-7)
    assert_allclose(fit.predict(chunked(d.X), 0.1).compute(), expected.predict(d.X, 0.1), rtol=1e-6)
    for kind in () if "l1" in options else ("model", "hc1", "hc3"):
        assert_allclose(fit.std_errors(kind), expected.std_errors(kind), rtol=1e-6)


def test_path_summary_refit_and_files(d, tmp_path):
    X, y = chunked(d.X), chunked(d.y)
    path, expected = (
        glmcore.fit_path(*data, "binomial", n_penalties=6) for data in ((X, y), (d.X, d.y))
    )
    assert_allclose(path.l1, expected.l1)
    assert_allclose(path.coef, expected.coef, atol=1e-7)
    fit, twin = path[2].refit(), expected[2].refit()
    lines = [
        [s for s in str(f.summary()).splitlines() if "Optimality" not in s] for f in (fit, twin)
    ]
    assert lines[0] == lines[1]
    fit.save(tmp_path / "fit.json")
    for copy in glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert_allclose(copy.std_errors(), twin.std_errors(), rtol=1e-6)
        assert_allclose(copy.predict(X).compute(), twin.predict(d.X), rtol=1e-6)


@pytest.mark.parametrize("options", [{"l1": 2.0}, {"l2": 5.0}])
def test_wide_sparse_chunks(options, rng):
    X = sp.random_array((400, 5000), density=0.004, format="csr", random_state=rng)
    y = X[:, :200] @ np.full(200, 3.0) + rng.normal(size=400)
    blocks = [da.from_delayed(dask.delayed(X[k : k + 200]), (200, 5000), float) for k in (0, 200)]
    fit = glmcore.fit(da.concatenate(blocks), y, **options)
    same(fit, glmcore.fit(X, y, **options), 1e-5)


def test_a_second_design(d, rng):
    Z = rng.normal(size=(N, 2))
    y = d.counts * (rng.random(N) < expit(1 + Z[:, 0]))
    expected = glmcore.fit_zero_inflated(d.X, y, Z)
    for held in chunked(Z, 170), sp.coo_array(Z), dd.from_array(Z, 250, ["x0", "x1"]):
        fit = glmcore.fit_zero_inflated(chunked(d.X), chunked(y), held)
        assert_allclose(fit.count.coef, expected.count.coef, atol=1e-6)
        assert_allclose(fit.inflation.coef, expected.inflation.coef, atol=1e-6)


def test_dtypes(d):
    single = d.X.astype(np.float32)
    expected = glmcore.fit(single, d.y, "binomial")
    for X in chunked(single), chunked(d.X).map_blocks(np.copy, dtype=np.float32):
        same(fit := glmcore.fit(X, chunked(d.y > 0), "binomial"), expected, 1e-4)
        assert fit.predict(X).dtype == fit.predict(X).compute().dtype == np.float32
    whole = np.round(d.X).astype(np.int8)
    same(glmcore.fit(chunked(whole), d.counts), glmcore.fit(whole, d.counts))


def test_unix_times_collinearity_and_separation(d):
    X = np.c_[d.X, 1.7e9 + np.arange(N), d.X[:, 0] + d.X[:, 1]]
    with pytest.warns(glmcore.RankWarning, match="x6"):
        fit, expected = (glmcore.fit(M, d.y, "binomial") for M in (chunked(X), X))
    assert_allclose(fit.predict(X), expected.predict(X), rtol=1e-6)
    with pytest.warns(glmcore.SeparationWarning):
        assert not glmcore.fit(chunked(d.X), d.X.sum(axis=1) > 0.1, "binomial").converged


@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), ("no", "yes"), (False, True)])
@pytest.mark.parametrize("layout", ["dense", "unknown sizes"])
def test_labels_are_decided_over_all_chunks(labels, layout, d):
    order = np.argsort(d.y, kind="stable")  # so that most chunks hold one label
    X, y = d.X[order], np.array(labels)[d.y[order].astype(int)]
    expected = glmcore.fit(X, y, "binomial")
    for held in chunked(y), y:
        same(glmcore.fit(LAYOUTS[layout](X), held, "binomial"), expected)


def test_labels_that_only_one_chunk_would_accept(d):
    y = np.r_[d.y[:400], d.y[400:] + 1]
    with pytest.raises(ValueError, match=rf"y\[{np.argmax(y == 2)}\] is 2, but the binomial"):
        glmcore.fit(chunked(d.X), chunked(y), "binomial")
    with pytest.raises(ValueError, match="y has 3 different labels"):
        glmcore.fit(chunked(d.X), chunked(np.array(["a", "b", "c"])[y.astype(int)]), "binomial")


def test_dask_vectors_beside_an_array_in_memory(d):
    y = np.where(d.y, "yes", "no")
    expected = glmcore.fit(d.X, y, "binomial", weights=d.weights)
    for form in ("other chunks", "unknown, fewer", "dask series"):
        make = VECTORS[form]
        same(glmcore.fit(d.X, make(y), "binomial", weights=make(d.weights)), expected)


def test_a_fit_keeps_its_own_copy_of_y(d):
    expected = glmcore.fit(d.X, d.y, "binomial").deviance
    fit = glmcore.fit(chunked(d.X), d.y, "binomial")
    d.y[:] = 0
    assert fit.deviance == pytest.approx(expected)


@pytest.mark.parametrize("layout", ["dense", "unknown sizes"])
@pytest.mark.parametrize("l1", [0.0, 5.0])
def test_passes_are_few_alike_and_return_no_rows(layout, l1, d):
    loads = []
    source = chunked(np.c_[d.X, d.y], 200).map_blocks(
        lambda block: loads.append(1) or block, meta=np.empty((0, 0))
    )
    source = unknown(source) if "unknown" in layout else source
    with passes() as seen:
        glmcore.fit(source[:, :-1], source[:, -1], "binomial", l1=l1)
    assert len(seen) <= 9
    assert len(loads) == 3 * len(seen)  # X and y share each reading of their source
    assert len({one.tasks for one in seen[1:]}) == 1
    assert max(size for one in seen for size in one.sent) <= 8 * ((P + 1) ** 2 + P + 4)


@pytest.mark.parametrize("rare", [False, True])
def test_tall_chunks_whose_gram_matrix_is_sampled(rare, rng):
    X = rng.normal(size=(360_000, 21))
    if rare:  # no sampled row has this column
        X[:, 0] = np.isin(np.arange(len(X)), np.arange(1, 400, 4))
    y = rng.random(len(X)) < expit(X @ rng.normal(0, 0.3, 21))
    with passes() as seen:
        fit = glmcore.fit(da.from_array(X, (120_000, -1), name=False), y, "binomial")
    assert len(seen) <= 10
    same(fit, expected := glmcore.fit(X, y, "binomial"), 1e-6)
    assert_allclose(fit.std_errors(), expected.std_errors(), rtol=1e-6)


def test_the_default_scheduler_uses_threads_and_gives_the_same_bits(d):
    threads = set()
    X = chunked(d.X, 30).map_blocks(lambda b: threads.add(threading.get_ident()) or b, meta=d.X[:0])
    with dask.config.set(scheduler=None):
        fit = glmcore.fit(X, d.y, "binomial")
    assert threading.get_ident() not in threads
    assert (fit.coef == glmcore.fit(X, d.y, "binomial").coef).all()


@pytest.mark.parametrize("layout", ["dense", "csr", "unknown sizes", "columns"])
def test_a_nan_is_located(layout, d):
    fit = glmcore.fit(d.X, d.y, "binomial")
    d.X[417, 3] = np.nan
    X = LAYOUTS[layout](d.X)
    with pytest.raises(ValueError, match=r"X\[417, 3\] is nan.*\(row 17 of chunk [24]\)"):
        glmcore.fit(X, chunked(d.y), "binomial")
    lazy = fit.predict(X)
    with pytest.raises(ValueError, match=r"chunk 4, counting .* X\[17, 3\]|X\[417, 3\] is nan"):
        lazy.compute()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("counts", -2, r"y\[417\] is -2, but the Poisson family needs y >= 0"),
        ("counts", np.nan, r"y\[417\] is nan"),
        ("weights", -1, r"weights\[417\] is -1"),
        ("offset", np.inf, r"offset\[417\] is inf"),
    ],
)
def test_a_bad_vector_is_located(name, value, message, d):
    getattr(d, name)[417] = value
    with pytest.raises(ValueError, match=message + r".*\(row 17 of chunk 4\)"):
        glmcore.fit(
            chunked(d.X), chunked(d.counts, 50), "poisson", weights=d.weights, offset=d.offset
        )


def test_bad_shapes_and_types(d):
    X, y = chunked(d.X), chunked(d.y)
    for arguments, error, message in [
        ((X, y[:-1]), ValueError, "y has 599 rows, but X has 600"),
        ((unknown(X), y[y > 0]), ValueError, f"y has {d.y.sum():.0f} rows, but X has 600"),
        ((X[:0], y[:0]), ValueError, "X has no rows"),
        ((X[y > 9], y[y > 9]), ValueError, "X has no rows"),
        ((y, y), ValueError, r"pass X\[:, None\]"),
        ((X, None), ValueError, "y is None"),
        ((1j * X, y), ValueError, "X is complex"),
        ((X[:, X[0] > 0], y), ValueError, "compute_chunk_sizes"),
        ((X.map_blocks(lambda b: b[:, 1:]), y), ValueError, "chunk .*declares 5 columns"),
        ((dask.delayed(d.X), y), TypeError, "X is a Dask Delayed"),
        ((X[None], y), NotImplementedError, "cannot be a batch"),
        ((X, np.stack([d.y, d.y])), NotImplementedError, "cannot be a batch"),
    ]:
        with pytest.raises(error, match=message):
            glmcore.fit(*arguments)
    with pytest.raises(ValueError, match="X has 4 columns, but the model was fitted on 5"):
        glmcore.fit(d.X, d.y).predict(X[:, 1:])


def test_what_needs_all_rows_says_so(d):
    X, y = chunked(d.X), chunked(d.counts)
    fit = glmcore.fit(X, y, "poisson")
    for call in (
        fit.residuals,
        fit.leverage,
        lambda: fit.std_errors("jackknife", np.arange(N) % 9),
        lambda: fit.predict_interval(X),
        lambda: glmcore.fit_gam(X, y, smooth=[0]),
        lambda: glmcore.fit_gam("y ~ s(x)", dd.from_array(d.X[:, :2], columns=["x", "y"])),
    ):
        with pytest.raises(NotImplementedError, match=r"compute\(\)"):
            call()


@pytest.mark.parametrize("options", [{}, {"l2": 1.0}, {"intercept": False}])
@pytest.mark.parametrize("categories", ["text", "unknown", "known"])
def test_frames(categories, options, frame):
    lazy = dd.from_pandas(frame, npartitions=4)
    if categories != "text":
        frame = frame.astype({"region": "category"})
        lazy = (
            lazy.astype({"region": "category"})
            if categories == "unknown"
            else dd.from_pandas(frame, 4)
        )
    with passes() as seen:
        fit = glmcore.fit(
            lazy[FEATURES], lazy.y, "binomial", weights=lazy.w, offset=lazy.o, **options
        )
    assert len(seen) <= 9
    X = frame[FEATURES]
    expected = glmcore.fit(X, frame.y, "binomial", weights=frame.w, offset=frame.o, **options)
    same(fit, expected)
    assert_allclose(fit.std_errors(), expected.std_errors(), rtol=1e-6)
    with passes() as seen:
        scored = lazy.assign(risk=fit.predict(lazy, lazy.o))
    assert not seen
    assert_allclose(scored.compute().risk, expected.predict(X, frame.o), rtol=1e-6)


def test_frames_beside_other_vectors(frame):
    frame = frame.assign(y=pd.Categorical(np.where(frame.y, "bad", "good"), ["good", "bad"], True))
    frame.index += 1000
    X = dd.from_pandas(frame[FEATURES], npartitions=4)
    expected = glmcore.fit(frame[FEATURES], frame.y, "binomial", offset=frame.o)
    for y, offset in [
        (frame.y, chunked(frame.o.to_numpy())),
        (dd.from_pandas(frame.y, npartitions=7), frame.o),
        (dd.from_pandas(frame[["y"]], npartitions=4), dd.from_pandas(frame.o, npartitions=3)),
    ]:
        same(fit := glmcore.fit(X, y, "binomial", offset=offset), expected)
        predicted = fit.predict(X, offset).compute()
        assert predicted.index.equals(frame.index)
        assert_allclose(predicted, expected.predict(frame, frame.o), rtol=1e-6)
    with pytest.raises(ValueError, match="the index of y differs"):
        glmcore.fit(X, frame.y[::-1], "binomial")


def test_files_filtered_and_read_by_column(frame, tmp_path):
    """Dask merges the partitions of a narrow selection, so X and y need not have the same ones."""
    frame = frame.drop(columns="size")
    dd.from_pandas(frame, npartitions=8).to_parquet(tmp_path, write_index=False)
    lazy, features = dd.read_parquet(tmp_path), ["a", "region", "flag"]
    lazy, frame = lazy[lazy.w > 0], frame[frame.w > 0]
    expected = glmcore.fit(frame[features], frame.y, "binomial")
    same(fit := glmcore.fit(lazy[features], lazy.y, "binomial"), expected)
    same(glmcore.fit(lazy.map_partitions(lambda part: part[features]), lazy.y, "binomial"), fit)
    risk = fit.predict(lazy, np.exp(lazy.o))
    for values in risk.compute(), lazy.assign(risk=risk).compute().risk:
        assert_allclose(values, expected.predict(frame, np.exp(frame.o)), rtol=1e-6)
    arrays = lazy[["a", "o"]].to_dask_array(), lazy.y.to_dask_array()
    same(glmcore.fit(*arrays), glmcore.fit(frame[["a", "o"]].to_numpy(), frame.y))


def test_missing_values(frame, d):
    frame.loc[150:299, "a"] = frame.loc[420, "y"] = np.nan  # all of the second partition
    frame.loc[[160, 310], "region"] = ["south", None]
    lazy = dd.from_pandas(frame, npartitions=4)
    with pytest.raises(
        ValueError, match=r"chunk 1.*column 'a' of X is missing in row 0 \(index 150\)"
    ):
        glmcore.fit(lazy[["a"]], lazy.w)
    fit, expected = (
        glmcore.fit(f[FEATURES], f.y, "binomial", missing="drop") for f in (lazy, frame)
    )
    same(fit, expected)
    assert (fit.notes, fit.n_obs) == (expected.notes, 448)
    d.X[150, 1] = d.X[3, 0] = np.nan
    same(*(glmcore.fit(X, d.y, missing="drop") for X in (chunked(d.X), d.X)))
    with pytest.raises(ValueError, match="every row has a missing value"):
        glmcore.fit(chunked(d.X), np.nan * d.y, missing="drop")


def test_frames_that_cannot_be_read(frame):
    fit = glmcore.fit(frame[FEATURES][:500], frame.y[:500])
    lazy = dd.from_pandas(frame, npartitions=4)
    with pytest.raises(ValueError, match=r"chunk 3.*unseen level 'east'"):
        fit.predict(lazy).compute()
    with pytest.raises(ValueError, match="X has no column 'a'"):
        fit.predict(lazy.drop(columns="a"))
    with pytest.raises(ValueError, match="column 'a' of X holds numbers as text"):
        glmcore.fit(lazy[["a"]].astype(str), lazy.y)
