"""A Poisson fit with many fixed effects and its clustered errors, beside pyfixest's ``fepois``.

python -m benchmarks.fixed_effects [--rows 1000000] [--levels 20000]

Each library has a process of its own, so that the peak memory is its own, and is warmed up there.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

TERMS = ["x1", "x2", "x3"]
YEARS = 100


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    coef: np.ndarray
    errors: np.ndarray


def panel(rows: int, levels: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    firm, year = rng.integers(levels, size=rows), rng.integers(YEARS, size=rows)
    effects = rng.normal(0, 0.5, levels)[firm] + rng.normal(0, 0.3, YEARS)[year]
    X = rng.normal(size=(rows, len(TERMS))) + effects[:, None]
    y = rng.poisson(np.exp(X @ [0.3, -0.2, 0.1] + effects))
    return pd.DataFrame({"y": y, **dict(zip(TERMS, X.T)), "firm": firm, "year": year})


def ours(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    import glmcore

    fit = glmcore.fit(f"y ~ {' + '.join(TERMS)} + C(firm) + C(year)", frame, "poisson")
    return fit.coef[: len(TERMS)], fit.std_errors("cluster", "firm", terms=TERMS)


def theirs(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    import pyfixest

    formula, factor = f"y ~ {' + '.join(TERMS)} | firm + year", pyfixest.ssc(k_adj=False)
    fit = pyfixest.fepois(formula, frame, vcov={"CRV1": "firm"}, ssc=factor)
    return fit.coef().to_numpy(), fit.se().to_numpy()


def measure(job: Callable, rows: int, levels: int) -> Run:
    warnings.simplefilter("ignore")  # both mention the firms whose counts are all zero
    job(panel(50_000, 5000))
    frame = panel(rows, levels)
    wall, cpu = time.perf_counter(), time.process_time()
    answer = job(frame)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Run(wall, cpu, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), *answer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--levels", type=int, default=20_000)
    options, runs = parser.parse_args(), []
    for name, job in ("glmcore", ours), ("fepois", theirs):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(run := pool.submit(measure, job, options.rows, options.levels).result())
        print(f"{name:8}{run.seconds:6.2f} s, CPU {run.cpu_seconds:.2f} s, {run.megabytes:.0f} MB")
    own, peer = runs
    print(f"time ratio {own.seconds / peer.seconds:.2f}")
    coef, errors = (abs(a / b - 1).max() for a, b in zip(own[-2:], peer[-2:]))
    print(f"largest relative difference: coefficients {coef:.1e}, standard errors {errors:.1e}")


if __name__ == "__main__":
    main()
