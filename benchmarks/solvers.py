"""How each solver is called.

An entry takes the problem and one setting, does the conversions that are not timed, and returns
the function to time. That function gives ``(coef, intercept)``, and the seconds too if it has timed
itself. A solver's settings are ladders, one for each layout or thread count, that run from a loose
tolerance to its tightest practical one.
"""

import contextlib
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .accuracy import INFLATION_COLUMNS


def _glmcore(w, convert=lambda x: x):
    import glmcore

    X, y = convert(w.X), convert(w.y)

    def zero_inflated():
        fit = glmcore.fit_zero_inflated(X, y, X[:, :INFLATION_COLUMNS], l1=w.l1, l1_inflation=w.l1)
        parts = fit.count, fit.inflation
        return np.concatenate([p.coef for p in parts]), np.array([p.intercept for p in parts])

    function = glmcore.fit_path if np.ndim(w.l1) else glmcore.fit
    options = {"link": w.link, "l1": w.l1, "l2": w.l2, "offset": w.offset}
    options |= {} if w.family == "cox" else {"intercept": w.intercept}
    options |= {} if w.groups is None else {"groups": w.groups}

    def run():
        response = y if w.event is None else glmcore.Survival(y, w.event)
        if w.folds is None:
            fit = function(X, response, w.family, **options)
        else:
            fit = glmcore.cross_validate(X, response, w.family, folds=w.folds, **options).path
        if w.family == "negative_binomial":
            return np.c_[fit.coef, 1 / fit.family.distribution.shape], fit.intercept
        return np.asarray(fit.coef), 0.0 if w.family == "cox" else np.asarray(fit.intercept)

    return zero_inflated if w.family == "zero_inflated_poisson" else run


def _glmcore_torch(w):
    import torch

    return _glmcore(w, torch.asarray)


def _glmcore_jax(w):
    import jax

    jax.config.update("jax_enable_x64", True)
    return _glmcore(w, jax.numpy.asarray)


def _tfp_call(glm, w, X, y, start):
    """The two calls of TensorFlow Probability's tutorial."""
    if not w.l1:
        return glm.fit(X, y, glm.BernoulliNormalCDF())[0]
    return glm.fit_sparse(
        model_matrix=X,
        response=y,
        model=glm.Bernoulli(),
        model_coefficients_start=start,
        l1_regularizer=w.l1,
        tolerance=1e-6,
        maximum_iterations=10,
        maximum_full_sweeps_per_iteration=10,
    )[0]


def _glmcore_tfp(w):
    from glmcore.compat import tfp

    return lambda: (_tfp_call(tfp, w, w.X, w.y, np.zeros(w.X.shape[1])), 0.0)


def _tfp(w):
    import tensorflow as tf
    import tensorflow_probability as tfp

    arguments = [tf.constant(a) for a in (w.X, w.y, np.zeros(w.X.shape[1]))]
    compiled = tf.function(lambda *a: _tfp_call(tfp.glm, w, *a), autograph=False)
    return lambda: (compiled(*arguments).numpy(), 0.0)


def _statsmodels(w, **options):
    import statsmodels.api as sm

    X = sm.add_constant(w.X) if w.intercept else w.X

    def zero_inflated():
        k = INFLATION_COLUMNS + 1
        alpha = np.full(k + X.shape[1], w.l1)
        alpha[[0, k]] = 0
        model = sm.ZeroInflatedPoisson(w.y, X, exog_infl=X[:, :k])
        params = model.fit_regularized(alpha=alpha, disp=0, **options).params
        return np.r_[params[k + 1 :], params[1:k]], params[[k, 0]]

    def genes():  # a tenth is timed
        start = time.perf_counter()
        params = np.full((len(w.y) // 10, X.shape[1] + 1), np.nan)
        for k in range(len(params)):
            with contextlib.suppress(np.linalg.LinAlgError):  # some are separated
                params[k] = sm.NegativeBinomial(w.y[k], X).fit(disp=0).params
        return params[:, 1:], params[:, 0], 10 * (time.perf_counter() - start)

    def run():
        if w.y.ndim == 2:
            params = np.array([sm.GLM(y, X, sm.families.Poisson()).fit().params for y in w.y])
        else:
            params = (sm.Probit if w.link == "probit" else sm.Logit)(w.y, X).fit(disp=0).params
        return (params[..., 1:], params[..., 0]) if w.intercept else (params, 0.0)

    return {"zero_inflated_poisson": zero_inflated, "negative_binomial": genes}.get(w.family, run)


def _estimator(model, X, y, **extra):
    def run():
        model.fit(X, y, **extra)
        return np.ravel(model.coef_), np.ravel(model.intercept_)[0]

    return run


def _newton_cholesky(w, tol):
    from sklearn.linear_model import LogisticRegression

    return _estimator(LogisticRegression(C=np.inf, solver="newton-cholesky", tol=tol), w.X, w.y)


def _liblinear(w, tol):
    from sklearn.linear_model import LogisticRegression

    # liblinear penalizes its intercept, here by l1 / 100. A larger constant column slows it down,
    # so its intercept is left out of its residual.
    model = LogisticRegression(
        C=1 / w.l1,
        l1_ratio=1,
        solver="liblinear",
        tol=tol,
        fit_intercept=w.intercept,
        intercept_scaling=100,
        random_state=0,
    )
    return _estimator(model, w.X, w.y)


def _logistic(w, tol, solver):
    from sklearn.linear_model import LogisticRegression

    classes = len(np.unique(w.y))
    if solver == "newton-cholesky" and w.X.shape[1] * (classes if classes > 2 else 1) > 5000:
        solver = "newton-cg"  # its matrix would take gigabytes
    model = LogisticRegression(C=1 / (2 * w.l2), solver=solver, tol=tol, max_iter=10_000)
    if classes == 2:
        return _estimator(model, w.X, w.y)
    return lambda: (model.fit(w.X, w.y).coef_, model.intercept_)


def _ridge(w, tol):
    """It factorizes a dense X, and then ignores ``tol``."""
    from sklearn.linear_model import Ridge

    return _estimator(Ridge(alpha=2 * w.l2, tol=tol), w.X, w.y)


def _lasso(w, tol):
    """scikit-learn's Lasso, lasso_path or LassoCV."""
    from sklearn.linear_model import Lasso, LassoCV, lasso_path
    from sklearn.model_selection import PredefinedSplit

    X = sp.csc_matrix(w.X) if sp.issparse(w.X) else np.asfortranarray(w.X)
    alphas, options = w.l1 / len(w.y), {"tol": tol, "max_iter": 100_000}
    if not np.ndim(alphas):
        return _estimator(Lasso(alphas, **options), X, w.y)

    def path():  # lasso_path has no intercept, so centring is part of its job
        means, average = np.asarray(X.mean(axis=0)).ravel(), w.y.mean()
        lazily = {"X_offset": means, "X_scale": np.ones_like(means)} if sp.issparse(X) else {}
        centred = X if lazily else X - means
        coef = lasso_path(centred, w.y - average, alphas=alphas, **options, **lazily)[1].T
        return coef, average - coef @ means

    def validated():  # LassoCV keeps no path, so its accuracy is that of the path at this tol
        start = time.perf_counter()
        LassoCV(alphas=alphas, cv=PredefinedSplit(w.folds), **options).fit(X, w.y)
        seconds = time.perf_counter() - start
        return *path(), seconds

    return path if w.folds is None else validated


def _glum(w, tol):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family=w.family,
        alpha=np.divide(w.l1 + 2 * w.l2, len(w.y)).tolist(),
        alpha_search=bool(np.ndim(w.l1)),
        l1_ratio=float(np.any(w.l1)),
        fit_intercept=w.intercept,
        gradient_tol=tol,
    )
    if np.ndim(w.l1):
        return lambda: (model.fit(w.X, w.y, offset=w.offset).coef_path_, model.intercept_path_)
    return _estimator(model, w.X, w.y, offset=w.offset)


def _skglm(w, tol):
    from skglm import Lasso, SparseLogisticRegression

    kind = Lasso if w.family == "gaussian" else SparseLogisticRegression
    model = kind(w.l1 / len(w.y), tol=tol, fit_intercept=w.intercept)
    return _estimator(
        model, sp.csc_matrix(w.X) if sp.issparse(w.X) else np.asfortranarray(w.X), w.y
    )


def _adelie(w, tol, threads):
    import adelie as ad

    if sp.issparse(w.X):
        X = ad.matrix.sparse(sp.csc_matrix(w.X), n_threads=threads)
    else:
        X = ad.matrix.dense(np.asfortranarray(w.X), n_threads=threads)

    firsts = None if w.groups is None else np.flatnonzero(np.diff(w.groups, prepend=-1))

    def run():
        state = ad.grpnet(
            X,
            getattr(ad.glm, w.family)(w.y),
            lmda_path=np.atleast_1d(w.l1) / len(w.y),
            groups=firsts,
            intercept=w.intercept,
            tol=tol,
            irls_tol=tol,
            n_threads=threads,
            early_exit=False,
            progress_bar=False,
        )
        shape = np.shape(w.l1)
        return state.betas.toarray().reshape(*shape, -1), state.intercepts.reshape(shape)

    return run


@cache
def _r_process():
    command = ["Rscript", Path(__file__).with_name("peers.R")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(command, text=True, **pipes)
    if not process.stdout.readline():
        raise FileNotFoundError("R lacks glmnet or survival")
    return process


def _in_r(w, tol):
    """glmnet, cv.glmnet or coxph.fit. R times the call itself."""
    folder, process = tempfile.TemporaryDirectory(), _r_process()
    parts = {"y": w.y, "lambda": np.atleast_1d(w.l1) / len(w.y), "event": w.event, "folds": w.folds}
    if sp.issparse(w.X):
        X = sp.csc_array(w.X)
        parts |= {"x": X.data, "i": X.indices, "p": X.indptr}
    else:
        parts["x"] = w.X.ravel(order="F")
    for name, values in parts.items():
        if values is not None:
            values.astype(float).tofile(Path(folder.name, name))

    def run():
        print(folder.name, w.family, w.intercept, tol, sep="\t", file=process.stdin, flush=True)
        if not process.stdout.readline():
            raise RuntimeError("R stopped with an error")
        out = np.fromfile(Path(folder.name, "out"))
        classes = (w.y.max() + 1,) if w.family == "multinomial" else ()
        params = out[1:].reshape(-1, *classes, w.X.shape[1] + 1)
        params = params if np.ndim(w.l1) else params[0]
        return params[..., 1:], params[..., 0], out[0]

    return run


def _ladder(*tolerances, **fixed):
    return [{"tol": tol, **fixed} for tol in tolerances]


_ONCE = [[{}]]
REGISTRY = {
    "glmcore": (_glmcore, _ONCE),
    "glmcore-torch": (_glmcore_torch, _ONCE),
    "glmcore-jax": (_glmcore_jax, _ONCE),
    "glmcore.compat.tfp": (_glmcore_tfp, _ONCE),
    "tfp": (_tfp, _ONCE),
    "statsmodels": (_statsmodels, _ONCE),
    "newton-cholesky": (_newton_cholesky, [_ladder(1e-4, 1e-6, 1e-8)]),
    "liblinear": (_liblinear, [_ladder(1e-5, 1e-6, 1e-7, 1e-8)]),
    "glum": (_glum, [_ladder(1e-4, 1e-6, 1e-8, 1e-10)]),
    "skglm": (_skglm, [_ladder(1e-8, 1e-10, 1e-12)]),
    "adelie": (_adelie, [_ladder(1e-10, 1e-12, 1e-14, threads=threads) for threads in (1, 2)]),
    "glmnet": (_in_r, [_ladder(1e-10, 1e-12, 1e-14)]),
    "coxph": (_in_r, [_ladder(1e-6, 1e-9)]),
    "lasso": (_lasso, [_ladder(1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)]),
    "ridge": (_ridge, [_ladder(1e-6, 1e-7, 1e-8)]),
    "LogisticRegression": (
        _logistic,
        [
            _ladder(1e-5, 1e-6, 1e-7, 1e-8, 1e-9, solver=solver)
            for solver in ("newton-cg", "lbfgs", "newton-cholesky")
        ],
    ),
}
