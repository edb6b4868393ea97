"""How often `Fit.debias`'s 95% intervals cover the truth, beside those of a naive refit.

    python -m benchmarks.coverage [--draws 1000]

Columns follow an autoregression with correlation 0.6. Column 10 has no effect and lies between two
that do; column 20 has an effect, and so has its neighbour. In the dense case a hundred more columns
each have a small effect and a small share in the two, which no lasso can find.
"""

import argparse
import warnings

import numpy as np
from scipy.signal import lfilter

import glmcore

N, P = 500, 1000
NULL, TRUE = 10, 20
# The neighbours' effect: about three standard errors, which a lasso finds only now and then.
CASES = {"gaussian": 0.15, "binomial": 0.3, "poisson": 0.15, "gaussian, dense": 0.15}


def draw(case, seed):
    """X, y and the coefficients."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(N, P))
    noise[:, 0] /= 0.8
    X, coef = lfilter([0.8], [1, -0.6], noise), np.zeros(P)
    coef[[NULL - 1, NULL + 1, TRUE + 1]], coef[[TRUE, 40]] = CASES[case], 2 * CASES[case]
    if case.endswith("dense"):
        coef[500::5] = 0.05
        X[:, [NULL, TRUE]] += 0.05 * X[:, 500::5].sum(axis=1, keepdims=True)
    eta = X @ coef
    if case == "binomial":
        return X, rng.random(N) < 1 / (1 + np.exp(-eta)), coef
    return X, rng.poisson(np.exp(eta)) if case == "poisson" else rng.normal(eta), coef


def intervals(case, seed):
    """The ends for the two columns, less the truth: debiased, and from the refit."""
    X, y, coef = draw(case, seed)
    l1 = np.full(P, np.std(y) * np.sqrt(2 * N * np.log(P)))
    fit = glmcore.fit(X, y, case.partition(",")[0], l1=l1)
    debiased = fit.debias([f"x{NULL}", f"x{TRUE}"]).to_frame().iloc[:, -2:].to_numpy()
    kept = np.union1d(np.flatnonzero(fit.coef), [NULL, TRUE])
    naive = glmcore.fit(X[:, kept], y, fit.family).conf_int()[1:][np.isin(kept, [NULL, TRUE])]
    return np.array([debiased, naive]) - coef[[NULL, TRUE], None]


def coverage(case, draws):
    """``(method, column)``. An interval that is left blank counts as a miss."""
    with warnings.catch_warnings(action="ignore"):
        ends = np.array([intervals(case, seed) for seed in range(draws)])
    return ((ends[..., 0] <= 0) & (ends[..., 1] >= 0)).mean(axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    print("| model | null, debiased | true, debiased | null, refit | true, refit |")
    print("|---|---|---|---|---|")
    for case in options.cases:
        shares = " | ".join(f"{share:.1%}" for share in coverage(case, options.draws).ravel())
        print(f"| {case} | {shares} |", flush=True)
