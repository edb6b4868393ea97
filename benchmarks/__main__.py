"""Print time, peak memory and KKT residual for glmcore and each installed peer, then the ratios."""

import argparse
import json
import math
import subprocess
from pathlib import Path

from . import environments
from .problems import SOLVERS, TARGETS


def run(problem, solver, seed):
    command = [environments.python_for(solver), "-m", "benchmarks.measure", problem, solver, seed]
    done = subprocess.run(command, capture_output=True, text=True, cwd=environments.ROOT)
    if done.returncode:
        return {"skipped": "failed: " + (done.stderr.strip().splitlines() or ["killed"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def row_text(problem, solver, row):
    if "skipped" in row:
        return f"| {problem} | {solver} | {row['skipped']} | | | |"
    memory = "" if math.isnan(row["memory"]) else f"{row['memory'] / 1e6:.0f}"
    setting = ", ".join(f"{name}={value}" for name, value in row["setting"].items()) or "default"
    if solver == "glmcore-jax":
        setting += f"; first call {row['first']:.1f} s"
    cells = problem, solver, f"{row['seconds']:.3g}", memory, f"{row['residual']:.0e}", setting
    return "| " + " | ".join(cells) + " |"


def ratios(results):
    """(problem, solver, peer, time ratio, target) for each target whose two sides have run."""
    for problem, solver, peer, target in TARGETS:
        ours, theirs = (results.get(problem, {}).get(s, {}).get("seconds") for s in (solver, peer))
        if ours and theirs:
            yield problem, solver, peer, ours / theirs, target


def draw(results, path):
    import matplotlib.pyplot as plt

    rows = [row for row in ratios(results) if row[1] == "glmcore"][::-1]
    figure, axes = plt.subplots(figsize=(7.5, 4.6), layout="constrained")
    labels = [f"{problem} / {peer}" for problem, _, peer, _, _ in rows]
    axes.axvline(1, color="0.75", zorder=0)
    axes.scatter([row[4] for row in rows], labels, marker="|", s=140, color="0.25", label="target")
    axes.scatter([row[3] for row in rows], labels, color="#1f6fb4", label="measured", zorder=3)
    ticks = [0.02, 0.05, 0.1, 0.2, 0.5, 1, 2]
    axes.set(xscale="log", xlabel="glmcore's time / the peer's time (left is faster)")
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.grid(axis="y", color="0.93")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(SOLVERS)}; default all")
    parser.add_argument("--solvers", nargs="+", help="run only these")
    parser.add_argument("--seed", default="0")
    peers = ["adelie", "tfp", "glmnet"]
    parser.add_argument(
        "--install", nargs="+", default=[], choices=peers, help="set these up first"
    )
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    parser.add_argument("--chart", type=Path, help="draw the ratios in this image")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(SOLVERS):
        parser.error(f"unknown problems: {', '.join(unknown)}")
    for peer in arguments.install:
        environments.install(peer)

    results = {}
    print("| problem | solver | seconds | peak MB | KKT residual | setting |\n" + "|---" * 6 + "|")
    for problem in arguments.problems or SOLVERS:
        for solver in ["glmcore", *SOLVERS[problem]]:
            if not arguments.solvers or solver in arguments.solvers:
                row = results.setdefault(problem, {})[solver] = run(problem, solver, arguments.seed)
                print(row_text(problem, solver, row), flush=True)
    print("\n| problem | time of | over that of | ratio | target | |\n" + "|---" * 6 + "|")
    for problem, solver, peer, ratio, target in ratios(results):
        verdict = "met" if ratio <= target else "**missed**"
        print(f"| {problem} | {solver} | {peer} | {ratio:.2g} | {target} | {verdict} |")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))
    if arguments.chart:
        draw(results, arguments.chart)


if __name__ == "__main__":
    main()
