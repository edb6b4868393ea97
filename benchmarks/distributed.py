"""Logistic fits on Dask: more data than the workers can hold, and a race with dask-glm."""

import argparse
import math
import os
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, contextmanager
from functools import partial

import dask
import dask.array as da
import dask.threaded
import numpy as np
from distributed import Client, LocalCluster
from scipy.special import expit
from threadpoolctl import threadpool_limits

import glmcore

from . import accuracy, workloads

COLUMNS = 50
CHUNK = 250_000  # rows: 100 MB
LIMIT = 1.5e9  # bytes a worker
PATIENCE = 6  # a peer's run is stopped at this many times glmcore's time


def draw(number, rows, correlation=0.5):
    """One chunk of X and y. Half of the true coefficients are zero."""
    coef = np.random.default_rng(0).normal(0, 0.3, COLUMNS) * (np.arange(COLUMNS) % 2)
    rng = np.random.default_rng([1, number])
    X = workloads._correlated(rng, rows, COLUMNS, correlation)
    return X, 1.0 * (rng.random(rows) < expit(X @ coef))


class OutOfTime(Exception):
    pass


@contextmanager
def counting(get, seconds=math.inf):
    """Run Dask's graphs with ``get``, count them, and refuse new ones after ``seconds``."""
    graphs, deadline = [], time.perf_counter() + seconds

    def scheduler(*args, **kwargs):
        if time.perf_counter() > deadline:
            raise OutOfTime
        graphs.append(None)
        return get(*args, **kwargs)

    with dask.config.set(scheduler=scheduler):
        yield graphs


def write_chunk(arrays, number, rows):
    for array, values in zip(arrays, draw(number, rows)):
        array[number * rows : (number + 1) * rows] = values


def peak_memory():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


@contextmanager
def small_workers(workers):
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=LIMIT,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        yield client


def out_of_core(gigabytes, workers):
    """Write uncompressed Zarr, and fit it on workers that cannot hold it."""
    import zarr

    least = math.ceil(gigabytes * 1e9 / (8 * COLUMNS))
    rows = min(CHUNK, math.ceil(least / 4))
    count = math.ceil(least / rows)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        arrays = [
            zarr.create_array(
                os.path.join(folder, name),
                shape=(count * rows, *width),
                chunks=(rows, *width),
                dtype="float64",
                compressors=None,
            )
            for name, width in (("X", [COLUMNS]), ("y", []))
        ]
        with small_workers(workers):
            write = dask.delayed(partial(write_chunk, arrays))
            dask.compute([write(k, rows) for k in range(count)])
        client = stack.enter_context(small_workers(workers))  # new ones, so the peak is the fit's
        X, y = (da.from_zarr(os.path.join(folder, name)) for name in "Xy")
        start = time.perf_counter()
        with counting(client.get) as graphs:
            fit = glmcore.fit(X, y, "binomial")
        seconds, peak = time.perf_counter() - start, max(client.run(peak_memory).values())

        slopes = da.map_blocks(expit, X @ fit.coef + fit.intercept) - y
        gradient, total, null, means, share = dask.compute(
            slopes @ X, slopes.sum(), y @ X, X.sum(axis=0), y.mean()
        )
        residual = np.abs([*gradient, total]).max() / np.abs(null - share * means).max()
    print("| rows | GB of Zarr | workers | passes | seconds | peak MB a worker | KKT residual |")
    print("|---" * 7 + "|")
    print(
        f"| {len(y):,} x {COLUMNS} | {X.nbytes / 1e9:.2f} | {workers} of {LIMIT / 1e9} GB "
        f"| {len(graphs)} | {seconds:.1f} | {peak / 1e6:.0f} | {residual:.0e} |"
    )
    met = fit.converged and residual <= 1e-6 and len(graphs) <= 15 and peak <= LIMIT
    print(f"\nAt most 15 passes within the memory limit: {'met' if met else '**missed**'}\n")


def ladders(problem):
    """Each solver with its settings from loose to tight. dask-glm's scaling of X is off.

    That scaling would change the L1 problem, and only slows these columns of unit variance.
    """
    from dask_glm import algorithms

    def peer(name, **fixed):
        return partial(getattr(algorithms, name), normalize=False, max_iter=1000, **fixed)

    def ours(X, y, tol):
        return glmcore.fit(X, y, "binomial", l1=problem.l1, intercept=False, tol=tol).coef

    yield "glmcore", ours, [{"tol": 10.0**-k} for k in (5, 6, 7, 8)]
    by_loss = [{"tol": 10.0**-k} for k in (10, 13, 16)]
    if problem.l1:  # its other solvers need a differentiable penalty
        yield "proximal_grad", peer("proximal_grad", lamduh=problem.l1), by_loss
        tolerances = [{"abstol": 10.0**-k, "reltol": 10.0**-k} for k in (4, 6, 8)]
        rho = len(problem.y) / 100  # near a chunk's curvature; its default of 1 is far slower
        yield "admm", peer("admm", lamduh=problem.l1, rho=rho), tolerances
    else:
        largest = np.abs((problem.y - 0.5) @ problem.X).max() * accuracy.goal(problem)
        yield "newton", peer("newton"), [{"tol": 10.0**-k} for k in (1, 2, 3, 4, 6)]
        yield "lbfgs", peer("lbfgs"), [{"tol": largest}]
        yield "gradient_descent", peer("gradient_descent"), by_loss


def climb(solve, settings, problem, arrays, patience):
    """Seconds, graphs, residual and setting of the first run that is accurate, or of the last."""

    def run(setting):
        start = time.perf_counter()
        with counting(dask.threaded.get, patience) as graphs:
            coef = np.asarray(solve(*arrays, **setting))
        return time.perf_counter() - start, len(graphs), accuracy.residual(problem, coef, 0.0)

    try:
        for setting in settings:
            found = run(setting)
            if found[2] <= accuracy.goal(problem):
                return *min(found, run(setting)), setting
    except OutOfTime:
        return patience, None, None, setting
    return *found, setting


def race(rows):
    """Both libraries on the same chunks in memory, on Dask's threads with one BLAS thread each."""
    print("| correlation | l1 | solver | seconds | graphs | KKT residual | setting |")
    print("|---" * 7 + "|")
    verdicts = []
    for correlation in (0.0, 0.5):
        X, y = map(np.concatenate, zip(*(draw(k, rows // 8, correlation) for k in range(8))))
        arrays = dask.persist(da.from_array(X, (rows // 8, -1)), da.from_array(y, rows // 8))
        for l1 in (0.0, 0.01 * workloads._l1_max(X, y)):
            problem = workloads.Workload(X, y, "binomial", l1=l1, intercept=False)
            ours, best, label = math.inf, (math.inf, "none", False), f"| {correlation} | {l1:.0f}"
            for name, solve, settings in ladders(problem):
                patience = min(PATIENCE * ours, 1.5 * best[0])
                seconds, graphs, residual, setting = climb(
                    solve, settings, problem, arrays, patience
                )
                stopped = residual is None
                cells = "| stopped" if stopped else f"{graphs} | {residual:.0e}"
                shown = ", ".join(f"{key}={value:.0e}" for key, value in setting.items())
                print(f"{label} | {name} | {'> ' * stopped}{seconds:.2f} | {cells} | {shown} |")
                # A solver that ends short of the goal would need longer, so its time is a bound.
                bound = stopped or residual > accuracy.goal(problem)
                if name == "glmcore":
                    ours = math.nan if bound else seconds
                else:
                    best = min(best, (seconds, name, bound))
            ratio, outcome = ours / best[0], "met" if ours / best[0] <= 0.5 else "**missed**"
            verdicts.append(f"{label} | {best[1]} | {'< ' * best[2]}{ratio:.2f} | {outcome} |")
    print("\n| correlation | l1 | fastest of dask-glm | time ratio | target 0.5 |")
    print("|---" * 5 + "|", *verdicts, sep="\n")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distributed", description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=8.0, help="of Zarr; 0 skips that fit")
    parser.add_argument("--rows", type=int, default=2_000_000, help="in the race; 0 skips it")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.gigabytes:
        out_of_core(arguments.gigabytes, arguments.workers)
    if arguments.rows:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            race(arguments.rows)


if __name__ == "__main__":
    main()
