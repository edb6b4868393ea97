"""Make groups.json with adelie: python conformance/references/groups.py"""

import json
from pathlib import Path

import numpy as np

FILE = Path(__file__).with_name("groups.json")
SIZES = np.array([1, 3, 2, 5, 4, 1, 4])
FACTORS = np.array([1.0, 0.5, 0.0, 1.0, 2.0, 1.0, 1.0])
# Each model's family, link and share of the group norm in adelie's elastic net.
MODELS = {
    "gaussian": ("gaussian", "identity", 1.0),
    "logistic": ("binomial", "logit", 1.0),
    "probit": ("binomial", "probit", 1.0),
    "poisson": ("poisson", "log", 1.0),
    "elastic": ("binomial", "logit", 0.4),
}


def problem(family, n=150):
    """X, y, the weights and the offset. The groups are adjacent, as adelie needs."""
    rng = np.random.RandomState(0)  # whose stream is frozen
    X = (rng.randn(n, SIZES.sum()) + 0.6 * rng.randn(n, 1)) * (rng.rand(n, SIZES.sum()) < 0.7)
    weights, offset = rng.randint(0, 4, n) * 1.0, 0.2 * rng.randn(n)
    eta = X[:, :11] @ (0.3 * rng.randn(11)) + offset
    draws = {
        "gaussian": eta + rng.randn(n),
        "binomial": eta > rng.logistic(size=n),
        "poisson": rng.poisson(np.exp(eta)),
    }
    return X, 1.0 * draws[family], weights, offset


def _by_adelie(family, link, alpha):
    import adelie

    X, y, weights, offset = problem(family)
    more = {"link": link} if family == "binomial" else {}
    state = adelie.grpnet(
        np.asfortranarray(X),
        getattr(adelie.glm, family)(y, weights=weights / weights.sum(), **more),
        groups=np.cumsum(SIZES) - SIZES,
        penalty=FACTORS * np.sqrt(SIZES),
        alpha=alpha,
        offsets=offset,
        lmda_path_size=5,
        min_ratio=0.05,
        tol=1e-22,
        irls_tol=1e-19,
        newton_tol=1e-14,
        early_exit=False,
        progress_bar=False,
    )
    found = {"l1": state.lmdas * weights.sum(), "coef": state.betas.toarray()}
    return {name: v.tolist() for name, v in (found | {"intercept": state.intercepts}).items()}


if __name__ == "__main__":
    FILE.write_text(json.dumps({name: _by_adelie(*m) for name, m in MODELS.items()}) + "\n")
