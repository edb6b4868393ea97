"""The formula functions, the exports, and the discrete models' further methods."""

import csv
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as their_smf
from numpy.testing import assert_allclose

import glmcore
import glmcore.compat.statsmodels as ours
import glmcore.compat.statsmodels.formula.api as smf

from .test_statsmodels import hushed
from .test_statsmodels_glm import COUNTS, EXOG, GROUPS, PAIRS, SIZES, close

FRAME = pd.DataFrame(
    {"y": COUNTS, "s": PAIRS[:, 0], "f": PAIRS[:, 1], "x": EXOG[:, 0], "g": GROUPS % 3, "w": SIZES}
).set_axis(np.arange(len(COUNTS))[::-1])
FRAME["b"], FRAME["wide"] = 1 * (FRAME.y > 4), FRAME.y * FRAME.s


@pytest.mark.parametrize(
    ("name", "left"),
    [("logit", "b"), ("probit", "b"), ("poisson", "y"), ("negativebinomial", "wide")],
)
def test_the_discrete_formula_functions(name, left):
    def twice(x):
        return 2 * x

    own = getattr(smf, name)(f"{left} ~ twice(x) + w", FRAME).fit(disp=0)
    with hushed():
        theirs = getattr(their_smf, name)(f"{left} ~ twice(x) + w", FRAME)
        theirs = theirs.fit(own.params.values, method="newton", disp=0)
    close(own.params, theirs.params)
    close(own.info_criteria("bic", 1), theirs.info_criteria("bic", 1))
    close(*(r.model.get_distribution(r.params.values).var() for r in (own, theirs)))
    if name == "negativebinomial":
        close([own.lnalpha, own.lnalpha_std_err], [theirs.lnalpha, theirs.lnalpha_std_err])
        close(own.model.score_factor(own.params)[1], own.model.score_obs(own.params)[:, -1])
    else:
        for method in ("score_factor", "hessian_factor"):
            close(*(getattr(r.model, method)(r.params.values) for r in (own, theirs)))


def test_two_responses_weights_and_missing_rows():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.y == 2))
    own, theirs = (
        module.glm("s + f ~ x", frame, family=sm.families.Binomial(), var_weights=frame.w).fit()
        for module in (ours.formula, their_smf)
    )
    pd.testing.assert_series_equal(own.resid_pearson, theirs.resid_pearson, rtol=1e-6)
    assert own.model.endog_names == ["s", "f"] and "probability of 's'" in str(own.summary())
    with pytest.raises(ValueError, match="left side"):
        smf.glm("C(g) ~ x", FRAME, family=sm.families.Binomial())


def test_rs_transforms_are_glmcores():
    formula = "y ~ factor(g) + ns(x, df=3) + cut(w, [0, 4, 6, Inf]) + relevel(b, 1)"
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.y == 2), w=FRAME.w.mask(FRAME.y == 2))
    native = glmcore.fit(formula, frame, "poisson", missing="drop")
    ns = 3  # a variable does not hide the transform
    result = smf.glm(formula, frame, family=ours.families.Poisson()).fit()
    close(result.params, np.r_[native.intercept, native.coef])
    close(pickle.loads(pickle.dumps(result)).predict(FRAME[:ns]), native.predict(FRAME[:ns]))
    with pytest.raises(Exception, match="outside the bands"):
        result.predict(FRAME.assign(w=-1.0))
    with pytest.raises(ValueError, match="never saw"):
        result.predict(FRAME.assign(g=9))
    with pytest.raises(ValueError, match="hides cut"):
        smf.glm("y ~ cut(x, 3)", FRAME.assign(cut=1))


NAMES = ['=SUM(A1),"b"\nc', r"[a_1] & 5% \input{x} $^~#", "<b>-x</b>", "-1+2", "@a", " +b"]


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_text_stays_text_in_every_export(method):
    exog = np.random.default_rng(0).normal(size=(len(SIZES), 70))
    names = [*NAMES, *(f"v{k}" for k in range(64))]
    result = ours.GLM(SIZES, pd.DataFrame(exog, columns=names)).fit()
    summary = getattr(result, method)(yname="=y", title="<i>50%</i>")

    rows = list(csv.reader(io.StringIO(summary.as_csv(), newline="")))
    body = [row for row in rows if len(row) == 7][1:]
    guarded = ["'" + NAMES[0], *NAMES[1:3], *("'" + name for name in NAMES[3:])]
    assert [row[0] for row in body] == guarded + names[6:] and ["Dep. Variable", "'=y"] in rows
    assert_allclose([float(row[1]) for row in body], result.params, rtol=1e-4)  # five digits

    page, latex = summary.as_html(), summary.as_latex()
    assert "&lt;b&gt;-x" in page and "<b>" not in page and "<i>" not in page and "v50" in page
    assert r"{[}a\_1] \& 5\% \textbackslash{}input\{x\} \$\textasciicircum{}" in latex
    assert r"50\%" in latex and sum(line.count(" & ") == 6 for line in latex.splitlines()) == 71
    assert summary.as_text() == str(summary) and "P>|z|" in str(summary)
