"""A `dask.distributed` cluster of two worker processes on loopback."""

import gc
import logging
import os

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose
from scipy.special import expit

import glmcore


@pytest.fixture(scope="module", autouse=True)
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # With no dashboard the scheduler still answers health checks, by default on port 8787.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def data(rng):
    X = rng.normal(size=(3000, 6))
    return X, 1.0 * (rng.random(3000) < expit(X @ rng.normal(0, 0.5, 6) - 1))


@pytest.mark.parametrize("block", [np.asarray, sp.csr_array])
def test_the_answer_in_memory(block, data, client):
    X, y = data
    lazy = da.from_array(X, (500, -1)).map_blocks(block), da.from_array(y, 700)
    fit, expected = glmcore.fit(*lazy, "binomial"), glmcore.fit(X, y, "binomial")
    assert type(fit.coef) is np.ndarray
    assert_allclose(fit.coef, expected.coef, rtol=1e-6)
    assert_allclose(fit.std_errors("hc0"), expected.std_errors("hc0"), rtol=1e-6)
    assert_allclose(fit.predict(lazy[0]).compute(), expected.predict(X), rtol=1e-6)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_persisted_chunks_last_as_long_as_the_fit(data):
    X, y = data
    held = da.from_array(np.c_[X, y], (600, -1)).persist()
    fit = glmcore.fit(held[:, :-1], held[:, -1], "binomial")
    del held
    gc.collect()
    assert_allclose(fit.std_errors(), glmcore.fit(X, y, "binomial").std_errors(), rtol=1e-6)


def test_a_path_on_a_frame(data, rng):
    X, y = data
    frame = pd.DataFrame({"a": X[:, 0], "kind": rng.choice(["u", "v", "w"], len(y)), "y": y})
    lazy = dd.from_pandas(frame, npartitions=4).persist()
    path, expected = (
        glmcore.fit_path(f[["a", "kind"]], f.y, "binomial", l1=[50.0, 5.0]) for f in (lazy, frame)
    )
    assert_allclose(path.coef, expected.coef, atol=1e-6)
    assert_allclose(path[1].predict(lazy).compute(), expected[1].predict(frame), rtol=1e-6)


def test_a_worker_is_restarted_in_mid_fit(data, client):
    X, y = data
    lazy = dask.persist(da.from_array(X, (300, -1)) + 0, da.from_array(y, 300) + 0)
    wait(lazy)
    pids, killed = client.run(os.getpid), []

    def crash(progress):
        """Kill a worker that holds chunks. The next pass starts while its nanny replaces it."""
        if progress.iteration == 2:
            killed.append(pids[next(iter(client.who_has(lazy[0]).values()))[0]])
            psutil.Process(killed[0]).kill()

    fit = glmcore.fit(*lazy, "binomial", callback=crash)
    client.wait_for_workers(2, timeout=120)
    assert fit.converged and fit.n_iter > 2
    assert set(pids.values()) - set(client.run(os.getpid).values()) == set(killed) != set()
    assert_allclose(fit.coef, glmcore.fit(X, y, "binomial").coef, rtol=1e-6)


def test_a_nan_in_one_chunk(data):
    X, y = data
    X[1234, 4] = np.nan
    with pytest.raises(ValueError, match=r"X\[1234, 4\] is nan.*\(row 234 of chunk 2\)"):
        glmcore.fit(da.from_array(X, (500, -1)), y, "binomial")


def test_a_formula_with_folds_and_clusters(data):
    X, y = data
    rows = pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "k": np.arange(len(y)) % 3, "y": y})
    found, expected = (
        glmcore.cross_validate("y ~ ns(x, df=2) + z.abs()", frame, "binomial", folds="k", l1=[0])
        for frame in (dd.from_pandas(rows, npartitions=2), rows)
    )
    assert_allclose(found.mean_deviance, expected.mean_deviance)
    errors = (cv.best.std_errors("cluster", "k") for cv in (found, expected))
    assert_allclose(*errors, rtol=1e-6)
