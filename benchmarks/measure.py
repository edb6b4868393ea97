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
    end = time.perf_counter() + budget
    for _ in range(300 if seconds < 0.01 else 7):
        if (start := time.perf_counter()) + seconds > end:
            break
        result = run()
        seconds = min(seconds, result[2] if len(result) > 2 else time.perf_counter() - start)
    return seconds


def measure(problem, solver, patience=math.inf, budget=2.0, begin=None):
    """The fastest setting that reaches the accuracy goal, or else the fastest of the tightest.

    A setting that takes longer than ``patience`` ends its ladder, and is marked as stopped. If a
    setting to ``begin`` with is given, only the rest of its ladder is tried.
    """
    prepare, ladders = REGISTRY[solver]
    if begin is not None:
        ladders = [ladder[ladder.index(begin) :] for ladder in ladders if begin in ladder]
    found, compiles = [], solver in ("glmcore-jax", "skglm", "tfp")
    for ladder in ladders:
        for setting in ladder:
            run = prepare(problem, **setting)
            print("calling", flush=True)
            result, first, memory = timed(run)
            seconds = first
            if len(result) > 2:  # it has timed itself
                first, seconds, memory = result[2], result[2], math.nan
            elif compiles or first < budget:
                _, seconds, memory = timed(run)
            print("judging", flush=True)
            residual = accuracy.residual(problem, *result[:2], solver != "liblinear")
            if residual <= accuracy.goal(problem) or seconds > 1.5 * patience + 0.02:
                break
        stopped = residual > accuracy.goal(problem) and setting is not ladder[-1]
        row = {"seconds": best_of(run, seconds, budget), "first": first, "memory": memory}
        found.append(row | {"residual": residual, "setting": setting, "stopped": stopped})
    return min(found, key=lambda row: (row["residual"] > accuracy.goal(problem), row["seconds"]))


def answer(name, solver, seed, **limits):
    try:
        row = measure(problems.make(name, int(seed)), solver, **limits)
    except (ImportError, FileNotFoundError) as error:
        row = {"skipped": f"not installed ({getattr(error, 'name', None) or 'R'})"}
    print("\n" + json.dumps(row), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        answer(*sys.argv[1:4], begin=json.loads(sys.argv[4]) if sys.argv[4:] else None)
    else:  # the sweep asks a line at a time
        for *words, patience in map(str.split, sys.stdin):
            answer(*words, patience=float(patience), budget=0.7)
