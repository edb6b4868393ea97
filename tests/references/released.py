"""What users of release 0.1.0 (commit ab45660) may have stored, and what it told them.

The files in ``release-0.1/`` were written by that commit, and are never written again::

    git worktree add ../release ab45660
    PYTHONPATH=../release/src python -m tests.references.released ../release
"""

import json
import pickle
import shutil
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import glmcore
from glmcore.compat import sklearn, statsmodels, tfp

from .files import KINDS, X, last_fit, rows, y

FOLDER = Path(__file__).with_name("release-0.1")
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    g=np.array(["low", "mid", "mix 1:2"])[rows.astype(int) % 3], t=1 + rows % 5, y=y
)
COLUMNS, EXOG = FRAME[["a", "b", "g"]], np.c_[np.ones(60), X]


class CubeRoot(glmcore.Link):
    def __call__(self, mean):
        return mean ** (1 / 3)

    def inverse(self, eta):
        return eta**3

    def derivative(self, eta):
        return 3 * eta**2


def halved(column):
    return column / 2


def used(result, *new):
    """A result whose caches are filled, as they are once someone has looked at it."""
    result.predict(*new), result.summary()
    return result


def splines():
    return statsmodels.BSplines(X[:, 2], df=5, degree=3, include_intercept=True)


def logit():
    return statsmodels.Logit(y > 2, EXOG).fit(disp=0)


# Each kind of result, with the arguments of its ``predict``.
RESULTS = {name: (make, (X[:5],)) for name, make in KINDS.items()} | {
    "lasso": (lambda: glmcore.fit(X, y, "poisson", l1=25.0), (X[:5],)),
    "offset": (lambda: glmcore.fit(X, y, "poisson", offset=X[:, 2]), (X[:5], 0.5)),
    "no-intercept": (lambda: glmcore.fit(X, y, intercept=False, lower=0.0), (X[:5],)),
    "own-link": (lambda: glmcore.fit(X, y + 1, "gamma", link=CubeRoot()), (X[:5],)),
    "pickled-twice": (lambda: pickle.loads(pickle.dumps(KINDS["shape"]())), (X[:5],)),
    "frame": (lambda: glmcore.fit(COLUMNS, y, "poisson"), (FRAME[:5],)),
    "formula": (
        lambda: glmcore.fit_formula(
            "y ~ C(g, Sum) * a + bs(c, df=4)", FRAME, "poisson", offset="log(t)"
        ),
        (FRAME[:5],),
    ),
    "own-function": (lambda: glmcore.fit_formula("y ~ halved(a) + g", FRAME), (FRAME[:5],)),
    "gam": (lambda: used(glmcore.fit_gam(X, y, "poisson", smooth=[0]), X), (X[:5],)),
    "gam-frame": (lambda: glmcore.fit_gam(COLUMNS, y, smooth=["b", "a"]), (FRAME[:5],)),
    "zero-inflated-frame": (
        lambda: glmcore.fit_zero_inflated(COLUMNS, y, FRAME[["c"]], link_inflation="probit"),
        (FRAME[:5], FRAME[:5]),
    ),
    "regressor": (lambda: sklearn.GLMRegressor("poisson", alpha=0.1).fit(X, y), (X[:5],)),
    "regressor-cv": (lambda: sklearn.GLMRegressorCV(alphas=3).fit(COLUMNS, y), (COLUMNS[:5],)),
    "classifier": (lambda: sklearn.GLMClassifier().fit(X, np.where(y > 2, "b", "a")), (X[:5],)),
    "classifier-cv": (lambda: sklearn.GLMClassifierCV(alphas=3).fit(X, y > 2), (X[:5],)),
    "logit": (logit, (EXOG[:5],)),
    "logit-used": (lambda: used(logit(), EXOG), (EXOG[:5],)),
    "poisson-formula": (
        lambda: statsmodels.Poisson.from_formula("y ~ a + g", FRAME, exposure=FRAME.t).fit(
            disp=0, cov_type="cluster", cov_kwds={"groups": rows % 7}
        ),
        (FRAME[:5],),
    ),
    "negative-binomial-l1": (
        lambda: statsmodels.NegativeBinomial(y, EXOG).fit_regularized(alpha=4.0, disp=0),
        (EXOG[:5],),
    ),
    "zero-inflated-poisson": (
        lambda: statsmodels.ZeroInflatedPoisson(y, EXOG).fit(disp=0),
        (EXOG[:5],),
    ),
    "logit-gam": (lambda: statsmodels.LogitGam(y > 2, splines(), 1.0).fit(disp=0), ()),
}

# Smaller things that a program may have kept, with a way to read numbers from each.
PIECES = {
    "summary": (lambda: KINDS["fit"]().summary(), lambda s: s.to_frame()),
    "test": (lambda: KINDS["fit"]().wald_test("x0"), tuple),
    "partial-effect": (lambda: RESULTS["gam"][0]().partial_effect(0, [0.0, 0.5]), tuple),
    "part": (lambda: KINDS["zero-inflated"]().count, lambda part: part.coef),
    "spline": (lambda: glmcore.Spline(0, 7), lambda spline: spline.df),
    "family": (lambda: glmcore.Family(glmcore.Tweedie(1.2)), lambda f: f.deviance(y, X[:, 0])),
    "warning": (lambda: glmcore.RankWarning("3"), lambda warning: float(str(warning))),
    "unfitted": (lambda: sklearn.GLMRegressor(alpha=0.2), lambda model: model.fit(X, y).coef_),
    "model": (lambda: statsmodels.Probit(y > 2, EXOG), lambda m: m.loglike(np.full(4, 0.1))),
    "smoother": (splines, lambda smoother: smoother.transform(X[:4, 2])),
    "margins": (lambda: logit().get_margeff(), lambda m: m.summary().to_frame()),
    "contrasts": (lambda: logit().t_test("x1 = 1"), lambda c: c.summary().to_frame()),
    "wald": (lambda: logit().wald_test("x1, x2"), lambda test: test[:3]),
    "prediction": (lambda: logit().get_prediction(EXOG[:3]), lambda p: p.conf_int()),
    "tfp-family": (tfp.Poisson, lambda family: family(X[:3, 0])),
}

FIGURES = """coef intercept converged n_iter optimality shape n_obs df_residual deviance
null_deviance dispersion log_likelihood aic bic std_errors covariance p_values conf_int edf
smoothing names classes notes smooth_names coef_ intercept_ alpha_ params bse pvalues llf llnull
cov_params df_resid fittedvalues resid_pearson residuals leverage refit"""


def plain(value):
    array = np.asarray(value)
    return array.astype(float).tolist() if array.dtype.kind in "biuf" else str(array.tolist())


def observe(result, new, names=None):
    """Predictions, and each figure or the kind of error that asking for it raises."""
    fit = last_fit(result)
    asked = FIGURES.split()
    seen = {"predict": plain(fit.predict(*new)), "repr": repr(result)}
    for name in asked if names is None else set(asked) & set(names):
        try:
            value = getattr(fit, name)
            seen[name] = plain(value() if callable(value) else value)
        except ValueError as error:
            seen[name] = type(error).__name__
        except AttributeError:
            if names is not None:
                raise
    if isinstance(fit, glmcore.Fit) and not isinstance(seen["std_errors"], str):
        seen["interval"] = plain(fit.predict_interval(*new))
        seen["wald"] = plain(fit.wald_test(fit.names[1]))
    return seen


def write(checkout):
    from ..test_docs import FENCE

    FOLDER.mkdir()
    observed = {}
    for name, (make, new) in RESULTS.items():
        result = make()
        (FOLDER / f"{name}.pickle").write_bytes(pickled := pickle.dumps(result))
        observed[name] = observe(pickle.loads(pickled), new)
        if hasattr(result, "save") and not name.startswith("own-"):
            result.save(FOLDER / f"{name}.json")
    for name, (make, read) in PIECES.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(make()))
        observed[name] = plain(read(make()))
    lines = (f"{json.dumps(name)}: {json.dumps(seen)}" for name, seen in observed.items())
    (FOLDER / "observed.txt").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    shutil.copy(checkout / "tests" / "public_interface.txt", FOLDER)
    blocks = {
        page.relative_to(checkout).as_posix(): [
            textwrap.dedent(block[3])
            for block in FENCE.finditer(page.read_text(encoding="utf-8"))
            if block[2] in ("python", "py")
        ]
        for page in [checkout / "README.md", *sorted((checkout / "docs").rglob("*.md"))]
    }
    pages = {page: found for page, found in blocks.items() if found}
    (FOLDER / "examples.txt").write_text(json.dumps(pages, indent=0) + "\n")


if __name__ == "__main__":
    from . import released  # so that the pickles name this module, and not __main__

    warnings.simplefilter("error")
    released.write(Path(sys.argv[1]))
