"""Print time, peak memory and KKT residual for glmcore and each installed peer, then the ratios."""

import argparse
import itertools
import json
import math
import subprocess
from pathlib import Path

from . import environments
from .problems import SOLVERS, TARGETS


def run(problem, solver, seed, begin):
    command = [environments.python_for(solver), "-m", "benchmarks.measure", problem, solver, seed]
    command.append(json.dumps(begin))
    done = subprocess.run(command, capture_output=True, text=True, cwd=environments.ROOT)
    if done.returncode:
        return {"skipped": "failed: " + (done.stderr.strip().splitlines() or ["killed"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def race(problem, earlier, seed, rounds):
    """Each solver's best round. They take turns, so that a slow spell of the machine hits all."""
    found = {solver: [] for solver in earlier}
    for _, (solver, rows) in itertools.product(range(rounds), found.items()):
        before = earlier[solver] + rows
        rows.append(run(problem, solver, seed, before[0].get("setting") if before else None))
    return {s: min(rows, key=lambda row: row.get("seconds", math.inf)) for s, rows in found.items()}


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
    """(problem, solver, peer, the worst seed's time ratio, target) for each pair that has run."""
    for problem, solver, peer, target in TARGETS:
        sides = (results.get(problem, {}).get(name, []) for name in (solver, peer))
        pairs = [(a.get("seconds"), b.get("seconds")) for a, b in zip(*sides)]
        if pairs and all(map(all, pairs)):
            yield problem, solver, peer, max(ours / theirs for ours, theirs in pairs), target


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(SOLVERS)}; default all")
    parser.add_argument("--solvers", nargs="+", help="run only these")
    parser.add_argument("--seed", nargs="+", default=["0"], help="the worst one counts")
    parser.add_argument("--targets", action="store_true", help="leave out peers with no target")
    parser.add_argument("--rounds", type=int, default=1, help="turns for each; the best one counts")
    peers = ["adelie", "tfp", "glmnet"]
    parser.add_argument(
        "--install", nargs="+", default=[], choices=peers, help="set these up first"
    )
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(SOLVERS):
        parser.error(f"unknown problems: {', '.join(unknown)}")
    for peer in arguments.install:
        environments.install(peer)

    results = {}
    print("| problem | solver | seconds | peak MB | KKT residual | setting |\n" + "|---" * 6 + "|")
    for problem in arguments.problems or SOLVERS:
        solvers = [s for s in ["glmcore", *SOLVERS[problem]] if s in (arguments.solvers or [s])]
        if arguments.targets:
            solvers = [s for s in solvers if any(t[0] == problem and s in t[1:3] for t in TARGETS)]
        kept = results[problem] = {solver: [] for solver in solvers}
        for seed in arguments.seed:
            for solver, row in race(problem, kept, seed, arguments.rounds).items():
                kept[solver].append(row)
                print(row_text(problem, solver, row), flush=True)
    print("\n| problem | time of | over that of | ratio | target | |\n" + "|---" * 6 + "|")
    for problem, solver, peer, ratio, target in ratios(results):
        verdict = "met" if ratio <= target else "**missed**"
        print(f"| {problem} | {solver} | {peer} | {ratio:.2g} | {target} | {verdict} |")
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
