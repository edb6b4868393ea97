"""A 2,000 x 20 Poisson lasso on JAX, against NumPy: eagerly, under jit, and under vmap.

    python -m benchmarks.compiled

The programs are those that the first call compiles. The gap is the largest difference from
NumPy's coefficients.
"""

import time

import jax
import numpy as np

import glmcore


def timed(function, *arguments, repeats=1):
    """The least time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return min(times), result


def lasso(X, y, l1=30.0, weights=None):
    return glmcore.fit(X, y, "poisson", l1=l1, weights=weights).coef


def bootstrap(X, y, weights):
    return lasso(X, y, weights=weights)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 20))
    y, weights = 1.0 * rng.poisson(np.exp(0.2 * X[:, :5].sum(axis=1))), rng.poisson(1, (1000, 2000))
    cases = {
        "eager": (lasso, lasso, (X, y), 20),
        "`jit`": (lasso, jax.jit(lasso), (X, y), 50),
        "`jit`, with `l1` traced": (lasso, jax.jit(lasso), (X, y, 30.0), 50),
        "`vmap` over 1,000 weights": (
            bootstrap,
            jax.jit(jax.vmap(bootstrap, (None, None, 0))),
            (X, y, 1.0 * weights),
            3,
        ),
    }
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
    print("| | programs | first call, s | later calls, s | as a share of NumPy's | gap |")
    print("|---|---|---|---|---|---|")
    for name, (plain, ours, arguments, repeats) in cases.items():
        placed = jax.block_until_ready(jax.device_put(arguments))
        events.clear()
        first, _ = timed(ours, *placed)
        programs = sum(event.endswith("backend_compile_duration") for event in events)
        later, found = timed(ours, *placed, repeats=repeats)
        reference, expected = timed(plain, *arguments, repeats=repeats)
        gap = np.abs(found - expected).max()
        times = f"{first:.2g} | {later:.2g} | {later / reference:.2f}"
        print(f"| {name} | {programs} | {times} | {gap:.0e} |")


if __name__ == "__main__":
    main()
