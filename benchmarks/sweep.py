"""Lassos and ridges on many shapes, each against the fastest installed peer."""

import argparse
import itertools
import json
import math
import os
import re
import select
import signal
import subprocess
from pathlib import Path

from . import environments

ROWS = 100, 1_000, 10_000, 100_000, 1_000_000
COLUMNS = {"dense": (5, 50, 500, 20_000), "sparse": (50, 500, 20_000)}
FAMILIES, JOBS = ("gaussian", "binomial", "poisson"), ("fit", "path", "cv")
MOST_ENTRIES = {"dense": (5e7, 2e7, 5e6), "sparse": (2e7, 2e6, 2e6)}  # for each job
# Beside the map: ridges, float32 and many classes. The limit is on entries times classes.
OTHER_COLUMNS = {"dense": (50, 500, 3_000), "float32": (50, 500, 3_000), "sparse": (500, 20_000)}
OTHER_FAMILIES = {"gaussian": 1, "binomial": 1, "10classes": 10, "100classes": 100}
MOST_WORK = {"ridge": 5e8, "fit": 5e7, "path": 5e6}
PATIENCE = 3  # a peer is stopped once it has taken this many times as long as glmcore
QUICK = 0.1  # seconds, below which a ratio is only the cost of calls from Python


def cells():
    for kind, job, family, n in itertools.product(COLUMNS, JOBS, FAMILIES, ROWS):
        for p in COLUMNS[kind]:
            if entries(kind, n, p) <= MOST_ENTRIES[kind][JOBS.index(job)]:
                yield f"{kind}-{family}-{job}-{n}-{p}"
    others = itertools.product(OTHER_COLUMNS, MOST_WORK, OTHER_FAMILIES.items(), ROWS[1:4])
    for kind, job, (family, classes), n in others:
        if job == "ridge" or kind == "float32" or classes > 1:
            for p in OTHER_COLUMNS[kind]:
                size = entries(kind, n, p)
                if size <= 5e7 and classes * max(size, 50 * p, 20 * n) <= MOST_WORK[job]:
                    yield f"{kind}-{family}-{job}-{n}-{p}"


def entries(kind, n, p):
    return n * (min(max(p // 25, 2), 20) if kind == "sparse" else p)


def peers(cell):
    _, family, job, *_ = cell.split("-")
    if job == "ridge":
        return ["ridge" if family == "gaussian" else "LogisticRegression"]
    if family.endswith("classes"):
        return ["glmnet"]
    found = ["glmnet"] + ["lasso"] * (family == "gaussian") + ["adelie"] * (job != "cv")
    if job == "fit":
        found += ["skglm"] * (family != "poisson") + ["liblinear"] * (family == "binomial")
    return found


class Workers:
    """A process for each solver, which lasts until it has to be stopped."""

    def __init__(self):
        self.running = {}

    def measure(self, cell, solver, seed, patience):
        if solver not in self.running:
            command = [environments.python_for(solver), "-m", "benchmarks.measure"]
            pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            self.running[solver] = subprocess.Popen(
                command, **pipes, cwd=environments.ROOT, bufsize=0, start_new_session=True
            )
        worker = self.running[solver]
        worker.stdin.write(f"{cell} {solver} {seed} {patience}\n".encode())
        wait = None  # while the data are drawn, and between a peer's calls
        while select.select([worker.stdout], [], [], wait)[0]:
            if not (line := worker.stdout.readline()):
                self.stop(solver)
                return {"skipped": "failed"}
            if line.startswith(b"{"):
                return json.loads(line)
            compiles = solver == "skglm" or patience == math.inf
            wait = 3 + patience if line.startswith(b"calling") and not compiles else None
        self.stop(solver)
        return {"seconds": patience, "stopped": True}

    def stop(self, solver):
        worker = self.running.pop(solver)
        os.killpg(worker.pid, signal.SIGKILL)  # with its R
        worker.wait()


def race(workers, cell, seed):
    ours = workers.measure(cell, "glmcore", seed, math.inf)
    best = {"peer": None, "seconds": math.inf, "stopped": True}
    for peer in peers(cell):
        row = workers.measure(cell, peer, seed, min(PATIENCE * ours["seconds"], best["seconds"]))
        if row.get("seconds", math.inf) < best["seconds"]:
            best = row | {"peer": peer}
    return {"ours": ours, "theirs": best, "ratio": ours["seconds"] / best["seconds"]}


def draw(results, path):
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    figure, panels = plt.subplots(3, 6, figsize=(13, 7.5), layout="constrained", sharey=True)
    colours, norm = plt.get_cmap("RdBu_r"), LogNorm(1 / 6, 6, clip=True)
    places = itertools.product(FAMILIES, COLUMNS, JOBS)
    for axes, (family, kind, job) in zip(panels.ravel(), places):
        for (i, n), (j, p) in itertools.product(enumerate(ROWS), enumerate(COLUMNS[kind])):
            if row := results.get(f"{kind}-{family}-{job}-{n}-{p}"):
                quick, ratio = row["ours"]["seconds"] <= QUICK, row["ratio"]
                fill = "0.94" if quick else colours(0.15 + 0.7 * norm(ratio))
                axes.add_patch(plt.Rectangle((j - 0.48, i - 0.48), 0.96, 0.96, color=fill))
                text = "<" * row["theirs"].get("stopped", False) + f"{ratio:.{int(ratio < 9.95)}f}"
                text = text if ratio >= 0.05 else "<0.1"
                axes.text(j, i, text, ha="center", va="center", color="0.5" if quick else "0")
        axes.set(title=f"{family}, {kind}, {job}", xlim=(-0.5, len(COLUMNS[kind]) - 0.5))
        axes.set_xticks(range(len(COLUMNS[kind])), [f"{p:,}" for p in COLUMNS[kind]])
        axes.set_yticks(range(len(ROWS)), [f"{n:,}" for n in ROWS])
        axes.set_ylim(-0.5, len(ROWS) - 0.5)
        axes.tick_params(length=0)
        axes.title.set_size(10)
        axes.spines[:].set_visible(False)
    figure.supxlabel("columns")
    figure.supylabel("rows")
    figure.suptitle(
        "glmcore's time over the fastest peer's. Blue is faster, red is slower, "
        f"and grey takes glmcore under {QUICK} s."
    )
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the cells that match this")
    parser.add_argument("--seed", default="0")
    parser.add_argument("--json", type=Path, help="keep the results here, beside earlier ones")
    parser.add_argument("--chart", type=Path, help="draw the map in this image")
    arguments, workers = parser.parse_args(), Workers()
    known = arguments.json and arguments.json.exists()
    results = json.loads(arguments.json.read_text()) if known else {}
    print("| cell | seconds | KKT residual | fastest peer | ratio |\n" + "|---" * 5 + "|")
    try:
        for cell in filter(re.compile(arguments.pattern).search, cells()):
            row = results[cell] = race(workers, cell, arguments.seed)
            figures = f"{row['ours']['seconds']:.3g} | {row['ours']['residual']:.0e}"
            ratio = "< " * row["theirs"].get("stopped", False) + f"{row['ratio']:.2g}"
            print(f"| {cell} | {figures} | {row['theirs']['peer']} | {ratio} |", flush=True)
            if arguments.json:
                arguments.json.write_text(json.dumps(results))
    finally:
        for solver in list(workers.running):
            workers.stop(solver)
    if arguments.chart:
        draw(results, arguments.chart)


if __name__ == "__main__":
    main()
