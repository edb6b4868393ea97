"""The data behind counts.json. Run this file, with R, MASS, pscl and sandwich, to remake it."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

HERE = Path(__file__).parent


@cache
def data(name):
    """X, y, Z, weights and offset."""
    if name == "rand":  # visits to a doctor in the RAND Health Insurance Experiment
        from statsmodels.datasets import randhie

        frame = randhie.load().data.iloc[::10]
        X = frame[["lncoins", "idp", "lpi", "fmde", "physlm", "disea", "hlthg"]].to_numpy()
        return X, frame["mdvis"].to_numpy(float), X[:, [0, 5]], np.ones(len(X)), np.zeros(len(X))
    rng = np.random.default_rng(4)
    X, offset = rng.standard_normal((400, 3)), np.log(rng.uniform(0.5, 2, 400))
    Z = np.column_stack([X[:, 0], rng.random(400) < 0.4])
    counts = rng.poisson(rng.gamma(3, np.exp(1.2 + X @ [0.5, -0.3, 0] + offset) / 3))
    y = counts * (rng.random(400) > expit(-1 + Z @ [0.8, 0.5]))
    return X, y.astype(float), Z, rng.integers(1, 4, 400).astype(float), offset


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("rand", "simulated"):
            X, y, Z, weights, offset = data(name)
            np.savetxt(Path(folder, name), np.column_stack([y, weights, offset, Z, X]))
        subprocess.run(["Rscript", HERE / "counts.R", folder, HERE / "counts.json"], check=True)
