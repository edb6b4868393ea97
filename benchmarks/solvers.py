"""How each solver is called.

An entry takes the problem and one setting, does the conversions that are not timed, and returns
the function to time. That function gives ``(coef, intercept)``. A solver's settings are ladders,
one for each layout or thread count, that run from a loose tolerance to its tightest practical one.
"""

import subprocess
import tempfile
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

    def run():
        fit = (glmcore.fit_path if np.ndim(w.l1) else glmcore.fit)(
            X, y, w.family, link=w.link, l1=w.l1, l2=w.l2, intercept=w.intercept, offset=w.offset
        )
        return np.asarray(fit.coef), np.asarray(fit.intercept)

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

    def run():
        if w.y.ndim == 2:
            params = np.array([sm.GLM(y, X, sm.families.Poisson()).fit().params for y in w.y])
        else:
            params = (sm.Probit if w.link == "probit" else sm.Logit)(w.y, X).fit(disp=0).params
        return (params[..., 1:], params[..., 0]) if w.intercept else (params, 0.0)

    return zero_inflated if w.family == "zero_inflated_poisson" else run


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


def _glum(w, tol):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family=w.family,
        alpha=(w.l1 or 2 * w.l2) / len(w.y),
        l1_ratio=float(w.l1 > 0),
        fit_intercept=w.intercept,
        gradient_tol=tol,
    )
    return _estimator(model, w.X, w.y, offset=w.offset)


def _skglm(w, tol):
    from skglm import SparseLogisticRegression

    model = SparseLogisticRegression(w.l1 / len(w.y), tol=tol, fit_intercept=w.intercept)
    return _estimator(
        model, sp.csc_matrix(w.X) if sp.issparse(w.X) else np.asfortranarray(w.X), w.y
    )


def _adelie(w, tol, threads):
    import adelie as ad

    if sp.issparse(w.X):
        X = ad.matrix.sparse(sp.csc_matrix(w.X), n_threads=threads)
    else:
        X = ad.matrix.dense(np.asfortranarray(w.X), n_threads=threads)

    def run():
        state = ad.grpnet(
            X,
            getattr(ad.glm, w.family)(w.y),
            lmda_path=np.atleast_1d(w.l1) / len(w.y),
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


def _glmnet(w, tol):
    """R times the call itself, so the function returns that time too."""
    folder = tempfile.TemporaryDirectory()
    parts = {"y": w.y, "lambda": np.atleast_1d(w.l1) / len(w.y)}
    if sp.issparse(w.X):
        X = sp.csc_array(w.X)
        parts |= {"x": X.data, "i": X.indices, "p": X.indptr}
    else:
        parts["x"] = w.X.ravel(order="F")
    for name, values in parts.items():
        values.astype(float).tofile(Path(folder.name, name))

    def run():
        script = Path(__file__).with_name("glmnet.R")
        command = ["Rscript", script, folder.name, w.family, str(w.intercept), str(tol)]
        subprocess.run(command, check=True, capture_output=True)
        out = np.fromfile(Path(folder.name, "out"))
        params = out[1:].reshape(*np.shape(w.l1), -1)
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
    "glum": (_glum, [_ladder(1e-4, 1e-6, 1e-8)]),
    "skglm": (_skglm, [_ladder(1e-8, 1e-10, 1e-12)]),
    "adelie": (_adelie, [_ladder(1e-12, 1e-14, threads=threads) for threads in (1, 2)]),
    "glmnet": (_glmnet, [_ladder(1e-12, 1e-14)]),
}
