"""Make gam.json with R's mgcv: ``python -m tests.references.gam`` from the repository's root."""

import json
import subprocess
from pathlib import Path

from ..gam_cases import EXACT, NEAR, case, every


def main():
    cases = {}
    for name in EXACT + NEAR:
        X, y, options = case(name)
        rows = [i + 1 for i in range(len(y))[every(len(y))]]
        cases[name] = {"X": X, "y": y, "rows": rows, **options}
    here = Path(__file__)
    subprocess.run(
        ["Rscript", here.with_suffix(".R"), here.with_suffix(".json")],
        input=json.dumps(cases, default=lambda array: array.tolist()),
        text=True,
        check=True,
    )


if __name__ == "__main__":
    main()
