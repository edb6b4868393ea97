"""What users of each release may have stored, and what that release told them.

``release-0.1/`` was written by commit ab45660, and ``release-0.2/`` by commit 358cb6f. Neither is
ever written again. A new release gets a folder of its own::

    git worktree add ../release 358cb6f
    PYTHONPATH=../release/src python -m tests.references.released ../release release-0.2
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

from .files import HERE, KINDS, X, last_fit, rows, y

FOLDERS = sorted(HERE.glob("release-*"))
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    g=np.array(["low", "mid", "mix 1:2"])[rows.astype(int) % 3], t=1 + rows % 5, y=y
)
COLUMNS, EXOG = FRAME[["a", "b", "g"]], np.c_[np.ones(60), X]
STUDY = FRAME.assign(time=1 + (7 * rows) % 11 + y, event=rows % 3 > 0, site=rows % 2)
GRADES = np.array(["low", "mid", "high"])[np.digitize(y, [1, 4])]
POWERS = (1990 + rows[:, None] / 3) ** [1, 2, 3]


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


def cox():
    return glmcore.fit("Surv(time, event) ~ a + b + strata(site)", STUDY, "cox")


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
    # From release 0.2.
    "multinomial": (lambda: glmcore.fit(COLUMNS, GRADES, "multinomial"), (FRAME[:5],)),
    "multinomial-ridge": (lambda: glmcore.fit(X, GRADES, "multinomial", l2=1.0), (X[:5],)),
    "multinomial-cv": (
        lambda: glmcore.cross_validate(X, GRADES, "multinomial", n_penalties=3, folds=3),
        (X[:5],),
    ),
    "cox": (cox, (STUDY[:5],)),
    "cox-path": (
        lambda: glmcore.fit_path(X, glmcore.Survival(STUDY.time, STUDY.event), "cox", l1=[3, 1]),
        (X[:5],),
    ),
    "groups": (lambda: glmcore.fit(X, y, "poisson", l1_group=9.0, groups=[0, 0, 1]), (X[:5],)),
    "firth": (lambda: glmcore.fit(X, y > 2, "binomial", firth=True), (X[:5],)),
    "tweedie-power": (lambda: glmcore.fit(X, y, glmcore.Tweedie(None)), (X[:5],)),
    "counted": (lambda: glmcore.fit(X, y, "poisson", freq_weights=1 + rows % 3), (X[:5],)),
    "ill-conditioned": (lambda: glmcore.fit(POWERS, y, "poisson"), (POWERS[:5],)),
    "gam-formula": (lambda: glmcore.fit_gam("y ~ s(a) + g", FRAME, "poisson"), (FRAME[:5],)),
    "classifier-classes": (lambda: sklearn.GLMClassifier().fit(X, GRADES), (X[:5],)),
    "glm": (
        lambda: statsmodels.GLM(y, EXOG, family=statsmodels.families.Poisson()).fit(),
        (EXOG[:5],),
    ),
    "mnlogit": (lambda: statsmodels.MNLogit(GRADES, EXOG).fit(disp=0), (EXOG[:5],)),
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
    # From release 0.2.
    "curves": (cox, lambda fit: fit.predict_survival(STUDY[:2], [3, 8])),
    "anova": (lambda: RESULTS["frame"][0]().anova(), lambda report: report.to_frame()),
    "effects": (lambda: KINDS["shape"]().marginal_effects(), lambda report: report.to_frame()),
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


def write(checkout, folder):
    from ..test_docs import FENCE

    folder.mkdir()
    observed = {}
    for name, (make, new) in RESULTS.items():
        result = make()
        (folder / f"{name}.pickle").write_bytes(pickled := pickle.dumps(result))
        observed[name] = observe(pickle.loads(pickled), new)
        if hasattr(result, "save") and not name.startswith("own-"):
            result.save(folder / f"{name}.json")
    for name, (make, read) in PIECES.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(make()))
        observed[name] = plain(read(make()))
    lines = (f"{json.dumps(name)}: {json.dumps(seen)}" for name, seen in observed.items())
    (folder / "observed.txt").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    shutil.copy(checkout / "tests" / "public_interface.txt", folder)
    blocks = {
        page.relative_to(checkout).as_posix(): [
            textwrap.dedent(block[3])
            for block in FENCE.finditer(page.read_text(encoding="utf-8"))
            if block[2] in ("python", "py")
        ]
        for page in [checkout / "README.md", *sorted((checkout / "docs").rglob("*.md"))]
    }
    pages = {page: found for page, found in blocks.items() if found}
    (folder / "examples.txt").write_text(json.dumps(pages, indent=0) + "\n")


if __name__ == "__main__":
    from . import released  # so that the pickles name this module, and not __main__

    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "the model was fitted with an exposure")
    released.write(Path(sys.argv[1]), HERE / sys.argv[2])
