"""Make inference.json with R: python -m tests.references.inference"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from statsmodels import datasets

HERE = Path(__file__).parent


def cases():
    """name: (X, y, weights, offset, family, link, R's family)"""
    star = datasets.star98.load_pandas().data
    trials = (star.NABOVE + star.NBELOW).to_numpy()
    schools = star[["LOWINC", "PERASIAN", "PERBLACK", "AVSALK"]].to_numpy()
    share = star.NABOVE.to_numpy() / trials
    visits = datasets.randhie.load_pandas().data.iloc[::40]
    people, counts = visits[["lncoins", "idp", "disea"]].to_numpy(), visits.mdvis.to_numpy() * 1.0
    votes = datasets.scotland.load_pandas()
    regions, yes = votes.exog.to_numpy()[:, :4], votes.endog.to_numpy()
    w, offset = 1.0 + np.arange(len(yes)) % 3, np.cos(np.arange(len(counts))) / 4
    return {
        "gaussian": (regions, yes, w, None, "gaussian", "identity", "gaussian"),
        "logit": (schools, share, trials, None, "binomial", "logit", "binomial"),
        "probit": (people, 1.0 * (counts > 0), None, offset, "binomial", "probit", "binomial"),
        "poisson": (
            people,
            counts,
            1.0 + np.arange(len(counts)) % 2,
            offset,
            "poisson",
            "log",
            "poisson",
        ),
        "gamma": (regions, yes, w, None, "gamma", "log", "Gamma"),
        "inverse_gaussian": (
            regions,
            yes,
            w,
            None,
            "inverse_gaussian",
            "inverse",
            "inverse.gaussian",
        ),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, (X, y, weights, offset, _, link, family) in cases().items():
            rest = [
                y,
                1 + 0 * y if weights is None else weights,
                0 * y if offset is None else offset,
            ]
            np.savetxt(f"{folder}/{name}-{family}-{link}", np.column_stack([*rest, X]))
        subprocess.run(
            ["Rscript", HERE / "inference.R", folder, HERE / "inference.json"], check=True
        )
