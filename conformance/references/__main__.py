"""Fit the cases in R: all of them, or those whose names match the regular expression given.

This needs Rscript with glmnet, jsonlite, MASS, mgcv, pscl and statmod.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from ..cases import CASES, MIN_RATIO, N_PENALTIES, POWER, SHAPE
from . import FILE


def jobs(case):
    """What R is asked for: one job for each member of a batch."""
    settings = {name: value for name, value in vars(case).items() if name != "source"}
    settings |= {"shape": SHAPE, "power": POWER, "l2_matrix": None}
    settings |= {"n_penalties": N_PENALTIES, "min_ratio": MIN_RATIO}
    if case.roughness:
        settings["l2_matrix"] = case.l2_matrix().tolist()
    for k in range(3 if case.batch else 1):
        arrays = [(name, array) for name, array in case.arrays().items() if name != "Z"]
        yield settings | {n: (a[k] if a.ndim > 1 + (n == "X") else a).tolist() for n, a in arrays}


def rounded(value):
    if isinstance(value, dict):
        return {name: rounded(item) for name, item in value.items()}
    return np.vectorize(lambda number: float(f"{number:.12g}"))(value).tolist()


def stacked(members):
    if isinstance(members[0], dict):
        return {name: stacked([member[name] for member in members]) for name in members[0]}
    return members


def main(pattern=""):
    cases = [case for case in CASES.values() if re.search(pattern, case.name)]
    asked = json.dumps([list(jobs(case)) for case in cases])
    script = Path(__file__).with_name("fit.R")
    done = subprocess.run(
        ["Rscript", script], input=asked, stdout=subprocess.PIPE, text=True, check=True
    )
    answer = json.loads(done.stdout)
    found = (json.loads(FILE.read_text()) if pattern else {}) | {"versions": answer["versions"]}
    failures = []
    for case, members in zip(cases, answer["results"], strict=True):
        found.pop(case.name, None)
        if errors := [member["error"] for member in members if "error" in member]:
            failures.append(f"{case}: {errors[0]}")
        else:
            found[case.name] = rounded(stacked(members) if case.batch else members[0])
    names = [name for name in ("versions", *CASES) if name in found]
    lines = (f"{json.dumps(name)}: {json.dumps(found[name])}" for name in names)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return "\n".join(failures) or None


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
