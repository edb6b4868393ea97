"""How often a lasso path would wait for a GPU, and upload a single number, in each Newton step.

    python -m benchmarks.waits [--lines 10] [--backend cupy:stand-in]

The counts come from a stand-in that computes on the CPU, so they are not times.
"""

import argparse

import numpy as np

import glmcore
from conformance.stand_ins import traffic
from conformance.targets import STAND_INS, targets
from glmcore.backend import to_numpy

SHAPES = ((5000, 50), (200, 2000))


def count(place, n, p, n_penalties=100):
    """The traffic of a logistic lasso path with ten true coefficients, and its Newton steps."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X[:, :10] @ rng.normal(size=10) + rng.logistic(size=n) > 0
    X, y = place(X), place(y)
    with traffic.counted() as seen:
        path = glmcore.fit_path(X, y, "binomial", n_penalties=n_penalties)
    return seen, int(to_numpy(path.n_iter).sum())


def main(argv=None):
    parser = argparse.ArgumentParser("python -m benchmarks.waits", description=__doc__)
    parser.add_argument("--backend", choices=STAND_INS, default="torch:stand-in")
    parser.add_argument("--lines", type=int, default=0, help="show this many lines of the source")
    options = parser.parse_args(argv)
    with targets([options.backend])[0].open() as place:
        for n, p in SHAPES:
            seen, steps = count(place, n, p)
            print(f"{n:,} x {p:,}: {steps} Newton steps")
            for name, lines in (("waits", seen.waits), ("scalar uploads", seen.uploads)):
                print(f"  {lines.total() / steps:5.1f} {name} a step")
                for line, times in lines.most_common(options.lines):
                    print(f"      {times / steps:5.2f} {line}")


if __name__ == "__main__":
    main()
