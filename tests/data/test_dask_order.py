"""Rows of Dask collections meet the right rows, or the call is refused."""

import logging

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import glmcore

N = 400
RANDOM = np.random.RandomState(0)
LEFT = pd.DataFrame(RANDOM.normal(size=(N, 6)), columns=["x", "u", "v", "o", "e", "f"])
LEFT = LEFT.assign(k=RANDOM.permutation(N), tie=RANDOM.randint(9, size=N), w=1 + LEFT.f**2)
LEFT = LEFT.assign(y=2 * LEFT.x + LEFT.o + 0.1 * LEFT.e)
RIGHT = pd.DataFrame({"k": np.arange(N), "z": RANDOM.normal(size=N)})
FEATURES = ["x", "u", "v"]
FIT = glmcore.fit(LEFT[FEATURES], LEFT.y, offset=LEFT.o)
SEPARATE = "shuffle .* does not share"


@pytest.fixture
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster):
        yield


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    for k, start in enumerate(range(0, N, 100)):
        LEFT[start : start + 100].to_parquet(folder / f"{k}.parquet", index=False)
        LEFT[start : start + 100].to_csv(folder / f"{k}.csv", index=False)
    return folder


def parquet(files):
    return dd.read_parquet(files / "*.parquet")


IN_ORDER = {
    "parquet": parquet,
    "narrow parquet": lambda f: parquet(f)[[*FEATURES, "o"]],
    "csv": lambda f: dd.read_csv(f / "*.csv"),
    "known divisions": lambda f: dd.from_pandas(LEFT, 3),
    "empty partitions": lambda f: (d := dd.read_csv(f / "*.csv"))[
        d.k.isin(LEFT.k[[150, 350, 351]])
    ],
    "sample": lambda f: parquet(f).sample(frac=0.5, random_state=1),
    "looked up": lambda f: parquet(f).merge(dd.from_pandas(RIGHT, 1)),
    "sorted": lambda f: parquet(f).set_index("k"),
}
SHUFFLED = {
    "merge": lambda f: parquet(f).merge(dd.from_pandas(RIGHT, 3), broadcast=False),
    "broadcast": lambda f: parquet(f).merge(dd.from_pandas(RIGHT, 2), broadcast=True),
    "small left side": lambda f: dd.from_pandas(RIGHT, 1).merge(parquet(f)),
    "one partition": lambda f: parquet(f)[[*FEATURES, *"kywo"]].groupby("k").mean(),
    "shuffle": lambda f: dd.from_pandas(LEFT, 3).shuffle("tie", ignore_index=True),
    "groupby": lambda f: parquet(f).groupby("k").mean(split_out=2),
    "ties": lambda f: parquet(f).fillna(0).assign(x=lambda d: d.x + 0).sort_values("tie"),
    "recut": lambda f: dd.from_pandas(LEFT, 2).shuffle("tie").repartition(npartitions=3),
}


def check(fit, rows=LEFT):
    X, root = np.c_[np.ones(len(rows)), rows[FEATURES]], np.sqrt(rows.w.to_numpy())
    expected = np.linalg.lstsq(root[:, None] * X, root * (rows.y - rows.o))[0]
    assert_allclose(np.r_[fit.intercept, fit.coef], expected, atol=1e-8)


def fit_arrays(d):
    X, y, w, o = (d[columns].to_dask_array() for columns in (FEATURES, "y", "w", "o"))
    return glmcore.fit(X, y, weights=w, offset=o)


@pytest.mark.parametrize("source", IN_ORDER)
def test_predictions_land_on_their_own_rows(source, files):
    d = IN_ORDER[source](files)
    rows = d.compute()
    o = rows.o.to_numpy()
    for offset in o, da.from_array(o, 70), d[["o"]]:
        scored = d.assign(p=FIT.predict(d, offset)).compute()
        assert_allclose(scored.p, FIT.intercept + scored[FEATURES] @ FIT.coef + scored.o)
        assert scored.index.equals(rows.index)


def test_predictions_survive_selections_made_afterwards(files):
    d = parquet(files)
    scored = d.assign(p=FIT.predict(d[FEATURES], LEFT.o.to_numpy()))
    expected = LEFT.assign(p=FIT.intercept + LEFT[FEATURES] @ FIT.coef + LEFT.o)
    assert_allclose(scored[["x", "p"]].compute(), expected[["x", "p"]])
    assert_allclose(scored[scored.x > 0].p.compute(), expected.p[LEFT.x > 0])
    assert_allclose(scored.tail(3).p, expected.p[-3:])
    with pytest.raises(ValueError, match="offset has 3 rows, but X has 400"):
        FIT.predict(d, np.arange(3.0))


@pytest.mark.parametrize("source", SHUFFLED)
def test_columns_of_one_shuffled_frame_stay_together(source, files):
    d = SHUFFLED[source](files)
    check(glmcore.fit(d[FEATURES], d[["y"]], weights=d[["w"]], offset=d.o))


@pytest.mark.parametrize("source", SHUFFLED)
def test_arrays_of_a_shuffled_frame_are_right_or_refused(source, files):
    d = SHUFFLED[source](files)
    try:
        fit = fit_arrays(d)
    except ValueError as error:
        assert "does not share" in str(error)
        fit = fit_arrays(d.persist())  # as the error advises
    check(fit)


@pytest.mark.parametrize("source", ["parquet", "csv", "sample", "looked up", "sorted"])
def test_arrays_whose_order_is_sure_are_accepted(source, files):
    d = IN_ORDER[source](files)
    check(fit_arrays(d), d.compute())


def test_a_vector_in_memory_cannot_follow_a_shuffle_on_disk():
    d = dd.from_pandas(LEFT, 3).shuffle("tie", shuffle_method="disk")
    with pytest.raises(ValueError, match=SEPARATE):
        glmcore.fit(d[FEATURES], LEFT.y.to_numpy())
    with pytest.raises(ValueError, match=SEPARATE):
        FIT.predict(d, LEFT.o.to_numpy())
    with pytest.raises(ValueError, match=SEPARATE):
        glmcore.fit(LEFT[FEATURES].to_numpy(), d.y)
    FIT.predict(d, np.zeros(N))


@pytest.mark.parametrize("change", ["order", "values", "length", "labels"])
def test_rows_that_change_between_passes_are_an_error(change):
    def fickle(part):
        random = np.random.default_rng()
        if change == "labels":
            return part.assign(x=random.choice(["a", "b"], len(part)))
        if change == "values":
            return part.assign(x=part.x + 1e-4 * random.normal(size=len(part)))
        return part[random.random(len(part)) < 0.9] if change == "length" else part.sample(frac=1)

    d = dd.from_pandas(LEFT, 3).map_partitions(fickle, meta=fickle(LEFT)[:0])
    X = d[FEATURES].to_dask_array() if change == "order" else d[FEATURES]
    with pytest.raises(ValueError, match="rows changed between two passes"):
        glmcore.fit(X, LEFT.y.to_numpy() if change == "order" else d.y)


def test_on_a_cluster(client, files):
    test_predictions_survive_selections_made_afterwards(files)
    test_columns_of_one_shuffled_frame_stay_together("merge", files)
    test_arrays_of_a_shuffled_frame_are_right_or_refused("ties", files)
    check(fit_arrays(SHUFFLED["shuffle"](files)))  # here a shuffle keeps its order
    check(fit_arrays(IN_ORDER["sorted"](files)))


def test_a_prediction_meets_the_columns_of_some_partitions(tmp_path):
    """Dask merges the files of a narrow read, and must not do so for one side alone."""
    dd.from_pandas(LEFT, npartitions=8).to_parquet(tmp_path, write_index=False)
    frame, rows = dd.read_parquet(tmp_path).partitions[2:6], LEFT[100:300]
    offset = rows.o.to_numpy()
    residuals = frame.y - FIT.predict(frame, offset)
    assert_allclose(residuals.compute(), rows.y - FIT.predict(rows, offset))
    with pytest.raises(ValueError, match="select partitions before you predict"):
        FIT.predict(frame[FEATURES], offset).partitions[1].compute()


def test_a_deviance_refuses_separate_shuffles():
    merged = dd.from_pandas(LEFT, 4).merge(dd.from_pandas(RIGHT, 3), shuffle_method="disk")
    with pytest.raises(ValueError, match=SEPARATE):
        FIT.deviance_of(merged[FEATURES].to_dask_array(), merged.y.to_dask_array(), offset=0)
