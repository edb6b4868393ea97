"""Make clusters.json with R: python -m tests.references.clusters"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def frame(n=400):
    rng = np.random.RandomState(0)  # whose stream is frozen
    a, b, c = (rng.randint(size, size=n) for size in (9, 7, 12))
    x = rng.randn(n) + rng.randn(9)[a] + rng.randn(7)[b]
    z = rng.randn(n) + rng.randn(9)[a] + rng.randn(12)[c]
    mean = np.exp(0.5 + 0.2 * x + 0.4 * (rng.randn(9)[a] + rng.randn(7)[b]))
    responses = {"y": rng.poisson(mean), "t": rng.gamma(3, mean / 3), "w": rng.uniform(1, 2, n)}
    return pd.DataFrame({"x": x, "z": z, "a": [f"a{k}" for k in a], "b": b, "c": c, **responses})


if __name__ == "__main__":
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame().to_csv(file.name, index=False)
        subprocess.run(
            ["Rscript", HERE / "clusters.R", file.name, HERE / "clusters.json"], check=True
        )
