"""What ten times the rows, columns or nonzeros costs: `python -m benchmarks.scaling`."""

import tracemalloc

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import glmcore

from .measure import best_of, timed
from .workloads import Workload

SIGNALS = 20  # the first columns carry the signal, and the penalty keeps just those


def problem(n, p, per_row=None):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p if per_row is None else SIGNALS))
    y = rng.binomial(1, expit(X[:, :SIGNALS].sum(axis=1) / 3)).astype(float)
    if per_row is not None:
        noise = sp.random_array((n, p - SIGNALS), density=per_row / p, rng=rng)
        X = sp.hstack([sp.csr_array(X), noise], format="csr")
    return Workload(X, y, "binomial", l1=0.03 * n)


PAIRS = {
    "rows: 100,000 to 1,000,000, by 100": ((100_000, 100), (1_000_000, 100)),
    "columns: 10,000, by 2,000 to 20,000": ((10_000, 2_000), (10_000, 20_000)),
    "nonzeros: 2 to 20 million": ((20_000, 50_000, 80), (20_000, 50_000, 980)),
}


def cost(w):
    def run():
        return [glmcore.fit(w.X, w.y, w.family, l1=w.l1)]

    (fit,), seconds, _ = timed(run)
    assert fit.converged and np.flatnonzero(fit.coef).tolist() == list(range(SIGNALS))
    tracemalloc.start()
    run()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return best_of(run, seconds), memory / 1e6


if __name__ == "__main__":
    print("| ten times the | seconds | ratio | MB allocated | ratio |\n" + "|---" * 5 + "|")
    for name, sizes in PAIRS.items():
        (t0, m0), (t1, m1) = (cost(problem(*size)) for size in sizes)
        seconds, memory = f"{t0:.2g} to {t1:.2g}", f"{m0:.0f} to {m1:.0f}"
        print(f"| {name} | {seconds} | {t1 / t0:.1f} | {memory} | {m1 / m0:.1f} |")
