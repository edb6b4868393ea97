"""Make wide.json with pyfixest: python -m tests.references.wide"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent


def panel(n=40_000, many=4500, few=50):
    """Overdispersed counts, with two sets of effects that the regressors are correlated with."""
    rng = np.random.RandomState(0)  # whose stream is frozen
    a, b = np.arange(n) % many, rng.randint(few, size=n)
    effects = 0.3 * (rng.randn(many)[a] + rng.randn(few)[b])
    x, z = rng.randn(2, n) + effects
    y = rng.poisson(np.exp(1 + 0.3 * x - 0.2 * z + effects) * rng.gamma(4, 1 / 4, n))
    return pd.DataFrame({"y": y, "x": x, "z": z, "a": a, "b": b, "w": rng.uniform(1, 2, n)})


if __name__ == "__main__":
    import pyfixest

    frame, errors = panel(), {}
    assert frame.groupby("a").y.max().min() > 0  # or pyfixest would drop a cluster that we count
    kinds = {"model": "iid", "hc0": "hetero", "one": {"CRV1": "a"}, "two": {"CRV1": "a+b"}}
    for name, vcov in kinds.items():
        ssc = pyfixest.ssc(k_adj=False, G_adj=isinstance(vcov, dict), G_df="conventional")
        exact = {
            "iwls_tol": 1e-14,
            "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-12),
            "iwls_maxiter": 100,
        }
        errors[name] = pyfixest.fepois("y ~ x + z | a + b", frame, vcov, ssc=ssc, **exact).se()
    (HERE / "wide.json").write_text(json.dumps({k: v.tolist() for k, v in errors.items()}) + "\n")
