"""One result of each kind. `python -m tests.references.files` writes those that have no file yet.

A file, once released, is never written again: it proves that later releases still read it.
"""

import json
from pathlib import Path

import numpy as np

import glmcore

HERE = Path(__file__).parent
rows = np.arange(60.0)
X = np.c_[np.sin(rows), np.cos(3 * rows), rows / 30]
y = np.floor(np.exp(1 + X[:, 0] + np.sin(7 * rows))) * (rows % 4 > 0)

KINDS = {
    "fit": lambda: glmcore.fit(X, y, glmcore.Tweedie(1.3), weights=1 + rows % 2),
    "labels": lambda: glmcore.fit(X, np.where(y > 2, "high", "low"), "binomial", link="probit"),
    "shape": lambda: glmcore.fit(X, y, "negative_binomial"),
    "batch": lambda: glmcore.fit(X.astype("float32"), [y, y + 1], "poisson", l2=1.0),
    "path": lambda: glmcore.fit_path(X, y, "poisson", n_penalties=2),
    "cross-validation": lambda: glmcore.cross_validate(X, y, "poisson", n_penalties=2),
    "zero-inflated": lambda: glmcore.fit_zero_inflated(X, y, None, "negative_binomial"),
}


def last_fit(result):
    return getattr(result, "path", result)[-1] if hasattr(result, "l1") else result


if __name__ == "__main__":
    index = HERE / "version-1" / "predictions.json"
    index.parent.mkdir(exist_ok=True)
    predictions = json.loads(index.read_text()) if index.exists() else {}
    for name in KINDS.keys() - predictions.keys():
        result = KINDS[name]()
        result.save(index.with_name(f"{name}.json"))
        predictions[name] = last_fit(result).predict(X[:3]).tolist()
    index.write_text(json.dumps(predictions, indent=1, sort_keys=True) + "\n")
