"""Each row of the table in docs/reference/penalties.md, run in its library."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import glmcore

PAGE = (Path(__file__).parents[2] / "docs/reference/penalties.md").read_text(encoding="utf-8")
LINES = PAGE.partition("# Converting penalties")[2].splitlines()
CELLS = [line.split("|")[1:4] for line in LINES if line.startswith("| ")][1:]
ROWS = {name.strip().replace("`", ""): cells for name, *cells in CELLS}


def assignments(cell, values):
    pairs = re.findall(r"`(\w+) = ([^`]+)`", cell.replace("lambda", "lambda_"))
    return {name: eval(formula, dict(values)) for name, formula in pairs}


def parameters(model):
    return np.r_[np.ravel(model.intercept_), np.ravel(model.coef_)]


def own(X, y, **penalty):
    from glmcore.compat.sklearn import GLMRegressor

    return parameters(GLMRegressor("poisson", **penalty).fit(X, y))


def scikit_learn(name, **options):
    def run(X, y, **penalty):
        kind = getattr(pytest.importorskip("sklearn.linear_model"), name)
        return parameters(kind(**penalty, **options, tol=1e-10, max_iter=10**5).fit(X, y))

    return run


def glum(X, y, **penalty):
    kind = pytest.importorskip("glum").GeneralizedLinearRegressor
    return parameters(kind(family="poisson", gradient_tol=1e-10, **penalty).fit(X, y))


def glmnet(family):
    def run(X, y, lambda_, alpha):
        if shutil.which("Rscript") is None:
            pytest.skip("R is not installed")
        script = (
            'if (!requireNamespace("glmnet", quietly = TRUE)) quit(status = 77);'
            'd <- as.matrix(read.table(file("stdin")));'
            f'fit <- glmnet::glmnet(d[, -1], d[, 1], "{family}", alpha = {alpha},'
            f"lambda = {lambda_}, standardize = FALSE, thresh = 1e-20);"
            'cat(sprintf("%.15g", as.numeric(coef(fit))))'
        )
        table = "\n".join(" ".join(map(str, row)) for row in np.c_[y, X]) + "\n"
        done = subprocess.run(
            ["Rscript", "-e", script], input=table, text=True, capture_output=True
        )
        if done.returncode == 77:
            pytest.skip("glmnet is not installed")
        assert done.returncode == 0, done.stderr
        return np.array(done.stdout.split(), dtype=float)

    return run


def statsmodels_glm(X, y, alpha, L1_wt):
    sm = pytest.importorskip("statsmodels.api")
    model, alpha = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()), np.r_[0, [alpha] * 4]
    return model.fit_regularized(alpha=alpha, L1_wt=L1_wt, cnvrg_tol=1e-12, maxiter=500).params


def statsmodels_logit(X, y, alpha):
    sm = pytest.importorskip("statsmodels.api")
    model = sm.Logit(y, sm.add_constant(X))
    return model.fit_regularized(alpha=np.r_[0, [alpha] * 4], acc=1e-13, disp=0).params


def tfp(X, y, **penalty):
    tf = pytest.importorskip("tensorflow", reason="TensorFlow is not installed")
    glm = pytest.importorskip("tensorflow_probability").glm
    X, y, start = map(tf.constant, (X, y, np.zeros(4)))
    found = glm.fit_sparse(X, y, glm.Bernoulli(), start, 1e-20, **penalty, maximum_iterations=100)
    return np.r_[0, found[0]]


# row: the peer, the family, l1, l2
PEERS = {
    "glmcore.compat.sklearn": (own, "poisson", 8, 5),
    "scikit-learn ElasticNet": (scikit_learn("ElasticNet"), "gaussian", 8, 5),
    "scikit-learn Ridge": (scikit_learn("Ridge"), "gaussian", 0, 5),
    "scikit-learn PoissonRegressor": (scikit_learn("PoissonRegressor"), "poisson", 0, 5),
    "scikit-learn LogisticRegression": (
        scikit_learn("LogisticRegression", solver="saga", random_state=0),
        *("binomial", 3, 5),
    ),
    "glum": (glum, "poisson", 8, 5),
    "glmnet": (glmnet("binomial"), "binomial", 3, 5),
    'glmnet, "gaussian"': (glmnet("gaussian"), "gaussian", 8, 5),
    "statsmodels GLM.fit_regularized": (statsmodels_glm, "poisson", 8, 5),
    "statsmodels Logit.fit_regularized": (statsmodels_logit, "binomial", 3, 0),
    "TFP glm.fit_sparse": (tfp, "binomial", 3, 5),
}


def test_every_row_has_a_peer():
    assert list(ROWS) == list(PEERS)


@pytest.mark.parametrize("row", PEERS)
def test_the_two_directions_are_inverses(row):
    values = {"n": 80, "s": 1.7, "l1": PEERS[row][2], "l2": PEERS[row][3]}
    theirs = assignments(ROWS[row][0], values)
    back = assignments(ROWS[row][1], {"n": 80, "s": 1.7} | theirs)
    assert back == pytest.approx({"l1": values["l1"], "l2": values["l2"]})


@pytest.mark.parametrize("row", PEERS)
def test_a_converted_penalty_gives_the_same_coefficients(row, rng):
    peer, family, l1, l2 = PEERS[row]
    X = rng.normal(size=(120, 4)) * [1, 2, 0.5, 1]
    eta = 0.4 + X @ [0.8, -0.3, 0.5, 0]
    y = {
        "gaussian": 3 * rng.normal(eta),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
        "binomial": 1.0 * (rng.random(120) < expit(eta)),
    }[family]
    theirs = peer(X, y, **assignments(ROWS[row][0], {"n": 120, "s": y.std(), "l1": l1, "l2": l2}))
    fit = glmcore.fit(X, y, family, l1=l1, l2=l2, intercept=peer is not tfp)
    np.testing.assert_allclose(np.r_[fit.intercept, fit.coef], theirs, rtol=0, atol=1e-5)
