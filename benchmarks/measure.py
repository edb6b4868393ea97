"""Measure one solver on one problem, in a process of its own, and print the result as JSON."""

import contextlib
import ctypes
import json
import math
import sys
import time
import warnings
from pathlib import Path

from . import accuracy, problems
from .solvers import REGISTRY


def _status(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024


def timed(run):
    """The result, the seconds, and the peak resident memory above the start (Linux only)."""
    before = math.nan
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused, and not counted
        Path("/proc/self/clear_refs").write_text("5")
        before = _status("VmRSS")
    start = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - start
    return result, seconds, math.nan if math.isnan(before) else _status("VmHWM") - before


def best_of(run, seconds, budget=4.0):
    """The least time of as many repeats as fit in the budget, given that one took ``seconds``."""
    for _ in range(min(int(budget / seconds), 300 if seconds < 0.01 else 7)):
        start = time.perf_counter()
        result = run()
        seconds = min(seconds, result[2] if len(result) > 2 else time.perf_counter() - start)
    return seconds


def measure(problem, solver):
    """The fastest setting that reaches the accuracy goal, or else the fastest of the tightest."""
    prepare, ladders = REGISTRY[solver]
    found = []
    for ladder in ladders:
        for setting in ladder:
            run = prepare(problem, **setting)
            result, first, memory = timed(run)
            residual = accuracy.residual(problem, *result[:2], solver != "liblinear")
            if residual <= accuracy.goal(problem):
                break
        seconds = first
        if len(result) > 2:  # another program ran, and timed itself
            first, seconds, memory = result[2], result[2], math.nan
        elif first < 10 or solver in ("glmcore-jax", "skglm", "tfp"):  # these compile at first
            _, seconds, memory = timed(run)
        row = {"seconds": best_of(run, seconds), "first": first, "memory": memory}
        found.append(row | {"residual": residual, "setting": setting})
    return min(found, key=lambda row: (row["residual"] > accuracy.goal(problem), row["seconds"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, solver, seed = sys.argv[1:]
    try:
        row = measure(problems.make(name, int(seed)), solver)
    except (ImportError, FileNotFoundError) as error:
        row = {"skipped": f"not installed ({getattr(error, 'name', None) or 'R'})"}
    print("\n" + json.dumps(row))
