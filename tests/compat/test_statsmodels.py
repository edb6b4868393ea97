"""`glmcore.compat.statsmodels`, against statsmodels itself."""

import inspect
import pickle
import subprocess
import sys
import warnings
from contextlib import contextmanager, nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from statsmodels.tools.numdiff import approx_fprime

import glmcore
import glmcore.compat.statsmodels as ours
from glmcore.backend import to_numpy

from ..references.counts import data

MODELS = {
    "logit": ("Logit", {}),
    "probit": ("Probit", {}),
    "poisson": ("Poisson", {}),
    "nb2": ("NegativeBinomial", {}),
    "nb1": ("NegativeBinomial", {"loglike_method": "nb1"}),
    "geometric": ("NegativeBinomial", {"loglike_method": "geometric"}),
    "zip": ("ZeroInflatedPoisson", {}),
    "zip_probit": ("ZeroInflatedPoisson", {"inflation": "probit"}),
    "zinb2": ("ZeroInflatedNegativeBinomialP", {}),
    "zinb1": ("ZeroInflatedNegativeBinomialP", {"p": 1}),
}
X, Y, Z, EXPOSURE, OFFSET = data("simulated")
EXOG = sm.add_constant(X)


def build(library, key, source="simulated", form=np.asarray):
    (name, options), (X, y, Z, exposure, offset) = MODELS[key], data(source)
    options = options | {"offset": offset}
    if name in ("Logit", "Probit"):
        y = 1.0 * (y > 0)
    else:
        options["exposure"] = exposure ** (1 / 4)
    if "Zero" in name:
        options["exog_infl"] = form(sm.add_constant(Z[:, :1]))
    return getattr(library, name)(y, form(sm.add_constant(X, prepend=False)), **options)


@contextmanager
def hushed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@cache
def fitted(key):
    return build(ours, key).fit(disp=0)


def their_errors(model, params, free):
    """From differences of statsmodels' score, as its zero-inflated Poisson's Hessian is wrong."""
    if getattr(model, "inflation", "") == "probit":  # and that score is itself a difference

        def score(at):
            return approx_fprime(at, model.loglike, 1e-4, centered=True)

        hessian = approx_fprime(params, score, 1e-3, centered=True)
    else:
        hessian = approx_fprime(params, model.score, 1e-5, centered=True)
    errors = np.full(len(params), np.nan)
    errors[free] = np.sqrt(np.linalg.inv(-hessian[np.ix_(free, free)]).diagonal())
    return errors


@pytest.mark.parametrize("key", MODELS)
def test_likelihood_and_derivatives(key, rng):
    model, theirs = build(ours, key), build(sm, key)
    theirs._transparams = False  # or its NegativeBinomial reads the last parameter as log(alpha)
    params = rng.uniform(0.1, 0.5, len(model.exog_names))
    for name in ("exog_names", "endog_names", "df_model", "df_resid", "k_extra", "k_constant"):
        assert getattr(model, name) == getattr(theirs, name)
    assert_allclose(model.loglikeobs(params), theirs.loglikeobs(params), rtol=1e-10)
    assert_allclose(model.loglike(params), theirs.loglike(params), rtol=1e-12)
    for function, derivative in (
        (theirs.loglike, model.score),
        (theirs.loglikeobs, model.score_obs),
        (model.score, model.hessian),
    ):
        expected = approx_fprime(params, function, 1e-5, centered=True)
        assert_allclose(derivative(params), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("key", MODELS)
def test_fit(key):
    result, model = fitted(key), build(sm, key)
    with hushed():
        theirs = model.fit(disp=0, method="bfgs", gtol=1e-10, maxiter=500)
        assert result.llf >= theirs.llf - 1e-9
        assert_allclose(result.params, theirs.params, atol=1e-5)
        assert_allclose(
            result.bse, their_errors(model, result.params, result.params != 0), rtol=1e-4
        )
        if key == "geometric":  # statsmodels returns a plainer kind of result
            return
        names = ["aic", "bic", "df_model", "df_resid", "nobs", "llnull", "llr", "prsquared"]
        names += ["llr_pvalue", "resid_response", "resid_pearson"]
        if key in ("logit", "probit"):
            names += ["resid_dev", "resid_generalized"]
            assert_array_equal(result.pred_table(), theirs.pred_table())
        if not key.startswith("zi"):
            names += ["bse", "tvalues", "pvalues", "fittedvalues"]
            assert_allclose(result.conf_int(0.1), theirs.conf_int(0.1), atol=1e-5)
            assert_allclose(result.cov_params(), theirs.cov_params(), atol=1e-7)
        for name in names:
            assert_allclose(getattr(result, name), getattr(theirs, name), 1e-4, 1e-6, err_msg=name)


@pytest.mark.parametrize("source", ["simulated", "rand"])
@pytest.mark.parametrize("key", MODELS)
def test_fit_regularized(key, source):
    model, theirs = build(ours, key, source), build(sm, key, source)
    alpha = np.full(len(model.exog_names), 15.0)
    alpha[[name in ("inflate_const", "alpha") for name in model.exog_names]] = 0
    alpha[np.equal(model.exog_names, "inflate_x1")] = 2
    alpha[np.equal(model.exog_names, "x3" if source == "simulated" else "x7")] = 400
    # Here the shape explains all zeros, and statsmodels stops on its way to minus infinity.
    edge = source == "rand" and key.startswith("zinb")
    with pytest.warns(glmcore.BoundaryWarning) if edge else nullcontext():
        result = model.fit_regularized(alpha=alpha, disp=0)
    with hushed():
        found = theirs.fit_regularized(alpha=alpha, disp=0, acc=1e-13)
    objective = [alpha @ abs(r.params) - theirs.loglike(r.params) for r in (result, found)]
    assert objective[0] <= objective[1] + 1e-8
    assert_allclose(result.mle_retvals["fopt"] * result.nobs, objective[0])
    assert result.trimmed.any()
    assert_array_equal(result.trimmed, found.trimmed)
    assert_array_equal(result.params == 0, found.trimmed)
    assert_allclose(result.params[edge:], found.params[edge:], atol=1e-4)
    for name in ("nnz_params", "df_model", "df_resid", "llf", "aic", "bic"):
        assert_allclose(getattr(result, name), getattr(found, name), rtol=1e-6)
    if edge:
        free = ~result.trimmed & (np.arange(len(alpha)) > 0)
        assert_allclose(result.bse, their_errors(theirs, found.params, free), rtol=1e-4)
        return
    if key == "zip":
        assert_allclose(result.bse, their_errors(theirs, result.params, ~result.trimmed), rtol=1e-5)
    else:
        assert_allclose(result.bse, found.bse, rtol=1e-3)
    assert_array_equal(np.isnan(result.cov_params()), np.isnan(found.cov_params()))


@pytest.mark.parametrize("key", ["nb1", "zinb2"])
def test_a_scalar_alpha_spares_only_the_shape(key):
    model = build(ours, key)
    result = model.fit_regularized(alpha=8, disp=0)
    pull = model.score(result.params)
    free = result.params[:-1] != 0
    assert_allclose(pull[:-1][free], 8 * np.sign(result.params[:-1][free]), atol=1e-5)
    assert abs(pull[-1]) < 1e-5
    held = model.fit_regularized(alpha=np.r_[np.zeros(len(pull) - 1), 8], disp=0)
    assert_allclose(model.score(held.params)[-1], 8, atol=1e-5)


def test_trimming_keeps_the_optimum_of_the_whole_rand_sample():
    rand = sm.datasets.randhie.load()
    arguments = rand.endog.to_numpy(), sm.add_constant(rand.exog.to_numpy()), "nb1"
    result = ours.NegativeBinomial(*arguments).fit_regularized(alpha=100, disp=0)
    model = sm.NegativeBinomial(*arguments)
    model._transparams = False
    pull, zero = model.score(result.params)[:-1] / 100, result.trimmed[:-1]
    assert zero.any() and (abs(pull[zero]) < 1).all()
    assert_allclose(pull[~zero], np.sign(result.params[:-1][~zero]), atol=1e-5)


def lasso(**options):
    return ours.Poisson(Y, EXOG).fit_regularized(**{"alpha": [0, 5, 5, 200], "disp": 0} | options)


def test_trim_modes():
    auto, off, size = (lasso(trim_mode=mode) for mode in ("auto", "off", "size"))
    assert auto.trimmed.tolist() == size.trimmed.tolist() == [False, False, False, True]
    assert not off.trimmed.any() and off.nnz_params == 4 and np.isfinite(off.bse).all()
    assert_array_equal(off.params, auto.params)
    slack = 1 - abs(auto.model.score(auto.params)[3]) / 200
    assert lasso(auto_trim_tol=slack - 0.01).trimmed[3]
    assert not lasso(auto_trim_tol=slack + 0.01).trimmed[3]


def test_trimming_never_removes_what_the_optimum_needs():
    assert_array_equal(lasso(auto_trim_tol=-1).params, lasso().params)
    model = ours.Poisson(Y, EXOG * [1, 1e6, 1, 1])  # so that x1's coefficient is tiny
    with pytest.warns(UserWarning, match="x1: smaller than size_trim_tol=0.0001 but not zero"):
        result = model.fit_regularized(alpha=[0, 5, 5, 200], trim_mode="size", disp=0)
    assert result.trimmed.tolist() == [False, False, False, True]


def test_ties_and_a_zero_column():
    model = ours.Poisson(Y, np.c_[EXOG, X[:, 0], 0 * Y])
    result, clean = model.fit_regularized(alpha=5, disp=0), lasso(alpha=5)
    assert_allclose(result.predict(), clean.predict())
    assert result.trimmed[-1]
    assert_array_equal(result.trimmed, result.params == 0)


def test_the_quality_check():
    with pytest.warns(glmcore.ConvergenceWarning) as told:
        result = lasso(maxiter=0, qc_verbose=True)
    limit, check = (str(warning.message) for warning in told)
    assert "raise maxiter" in limit and "2 out of 4" in check and "fprime" in check
    assert not result.trimmed.any() and not result.mle_retvals["converged"]
    assert {warning.filename for warning in told} == {__file__}
    assert lasso(maxiter=0, qc_tol=1e9, warn_convergence=False).trimmed[3]
    with pytest.warns(glmcore.ConvergenceWarning, match="QC check") as told:
        result = lasso(maxiter=0, trim_mode="size", warn_convergence=False)
    assert result.nnz_params == 1 and "fprime" not in str(told[0].message)


@pytest.mark.parametrize("name", ["acc", "abstol", "reltol", "feastol"])
def test_tolerances_only_tighten(name):
    X, y, *_ = data("rand")
    model = ours.ZeroInflatedPoisson(y, sm.add_constant(np.c_[X, np.sqrt(X[:, 5]), X[:, :3] ** 2]))
    usual, loose, tight = (
        model.fit_regularized(method="l1_cvxopt_cp", alpha=9, disp=0, refinement=2, **options)
        for options in ({}, {name: 0.1}, {name: 1e-300})
    )
    assert_array_equal(loose.params, usual.params)
    assert tight.converged and tight.mle_retvals["optimality"] < usual.mle_retvals["optimality"]
    kept = [tight.mle_settings[key] for key in (name, "refinement", "maxiter", "optimizer")]
    assert kept == [1e-300, 2, 70, "l1_cvxopt_cp"]


@pytest.mark.parametrize("key", ["logit", "zinb2"])
def test_callback_retall_and_start(key):
    model, seen = build(ours, key), []
    result = model.fit(disp=0, callback=seen.append, retall=True)
    assert len(seen) == result.mle_retvals["iterations"] > 1
    assert_array_equal(seen, result.mle_retvals["allvecs"])
    assert_array_equal(seen[-1], result.params)
    assert model.fit(result.params, disp=0).mle_retvals["iterations"] <= 1
    assert_allclose(model.fit(0 * result.params + 9, disp=0).params, result.params, atol=1e-7)


def test_other_options(capsys):
    lasso()
    assert not capsys.readouterr().out
    lasso(disp=1, fargs=())
    assert "terminated successfully" in capsys.readouterr().out
    with pytest.warns(FutureWarning, match="full_output"):
        assert lasso(full_output=0).mle_retvals["converged"]
    with pytest.warns(UserWarning, match="unknown keywords have no effect: alhpa"):
        lasso(alhpa=1)
    with pytest.raises(TypeError, match="fargs"):
        lasso(fargs=(1,))


@pytest.mark.parametrize("name", sorted({name for name, _ in MODELS.values()}))
@pytest.mark.parametrize("method", ["__init__", "predict", "fit_regularized"])
def test_signatures(name, method):
    def named(library):
        parameters = inspect.signature(getattr(getattr(library, name), method)).parameters
        return [(p.name, p.default) for p in parameters.values() if p.kind != p.VAR_KEYWORD]

    assert named(ours)[: len(named(sm))] == named(sm)


@pytest.mark.parametrize("key", MODELS)
@pytest.mark.filterwarnings("ignore:the model was fitted with an")
def test_predictions(key):
    result, theirs = fitted(key), build(sm, key)
    kinds, new = ["mean", "linear", "var"], {"exog": theirs.exog[:7], "offset": OFFSET[:7]}
    if key.startswith("zi"):
        kinds += ["mean-main", "prob-main", "mean-nonzero", "prob-zero"]
        new["exog_infl"] = theirs.exog_infl[:7]
    if key not in ("logit", "probit"):
        new["exposure"] = EXPOSURE[:7]
        chances = result.predict(**new, which="prob", y_values=np.arange(3000))
        assert_allclose(chances @ np.arange(3000), result.predict(**new))
        second = chances @ np.arange(3000) ** 2
        assert_allclose(second - result.predict(**new) ** 2, result.predict(**new, which="var"))
        assert result.predict(which="prob").shape == (len(Y), Y.max() + 1)
        if key in ("poisson", "nb2", "nb1"):  # for the rest it drops the exposure, or fails
            expected = theirs.predict(result.params, **new, which="prob", y_values=np.arange(5))
            assert_allclose(chances[:, :5], expected)
    for which in kinds:
        for arguments in ({}, new, {name: new[name] for name in new if "exog" in name}):
            expected = theirs.predict(result.params, **arguments, which=which)
            assert_allclose(result.predict(**arguments, which=which), expected, rtol=1e-9)


@pytest.mark.parametrize("key", ["probit", "poisson", "nb2"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1", "use_t": True},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) % 9}},
        {
            "cov_type": "cluster",
            "cov_kwds": {"groups": np.arange(400) % 9, "use_correction": False},
        },
    ],
)
def test_robust_errors(key, options):
    result = build(ours, key).fit(disp=0, **options)
    with hushed():
        theirs = build(sm, key).fit(result.params, method="newton", disp=0, **options)
    assert_allclose(result.bse, theirs.bse, rtol=1e-5)
    assert_allclose(result.conf_int(), theirs.conf_int(), atol=1e-5)


def test_the_documented_examples(capsys):
    """The steps of statsmodels' overview of discrete models, and of its demonstration of L1."""
    spector, rand = sm.datasets.spector.load(), sm.datasets.randhie.load()
    results = []
    for library in (ours, sm):
        grades = spector.endog, library.add_constant(spector.exog, prepend=False)
        visits = rand.endog[::10], library.add_constant(rand.exog[::10], prepend=False)
        results.append(
            [
                library.Logit(*grades).fit(disp=0),
                library.Probit(*grades).fit(),
                library.Poisson(*visits).fit(method="newton"),
                library.NegativeBinomial(*visits).fit(disp=False, maxiter=200, gtol=1e-9),
                library.Logit(*grades).fit_regularized(alpha=[0.1, 0.1, 0.1, 0], acc=1e-13),
            ]
        )
    for result, theirs in zip(*results):
        pd.testing.assert_series_equal(result.params, theirs.params, atol=1e-4)
        pd.testing.assert_frame_equal(result.conf_int(), theirs.conf_int(), atol=1e-4)
        pd.testing.assert_frame_equal(result.cov_params(), theirs.cov_params(), atol=1e-4)
        pd.testing.assert_series_equal(result.fittedvalues, theirs.fittedvalues, atol=1e-4)
        frames = (r.get_margeff().summary_frame() for r in (result, theirs))
        pd.testing.assert_frame_equal(*frames, atol=1e-4)
        assert f"{theirs.llf:.2f}" in str(result.summary())
        assert "Marginal Effects" in str(result.get_margeff().summary())
    assert "not valid" in str(result.summary())


@pytest.mark.parametrize("name", ["Logit", "Probit", "Poisson"])
@pytest.mark.parametrize(
    "options",
    [
        {"at": "mean", "method": "eyex"},
        {"at": "median", "method": "dyex"},
        {"at": "zero"},
        {"method": "eydx", "dummy": True},
        {"dummy": True, "count": True},
        {"atexog": {1: 0.5, 2: 1.0}},
        {"at": "all"},
    ],
)
def test_marginal_effects(name, options):
    arguments = (Y if name == "Poisson" else 1.0 * (Y > 0)), np.c_[EXOG[:, :2], Z[:, 1], EXPOSURE]
    found, theirs = (
        getattr(library, name)(*arguments).fit(disp=0).get_margeff(**options)
        for library in (ours, sm)
    )
    assert_allclose(found.margeff, theirs.margeff, rtol=1e-6)
    if options != {"at": "all"}:
        assert_allclose(found.margeff_se, theirs.margeff_se, rtol=1e-6)


def frame():
    columns = {"y": Y, "a": X[:, 0], "b": X[:, 1], "g": np.where(Z[:, 1], "yes", "no")}
    return pd.DataFrame(columns, index=np.arange(400)[::-1] + 1000)


@pytest.mark.filterwarnings("ignore:the model was fitted with an")
def test_formulas():
    rows = frame()
    rows.loc[1005, "a"] = np.nan
    result, theirs = (
        library.Poisson.from_formula("y ~ g + a * b", rows, exposure=EXPOSURE).fit(disp=0)
        for library in (ours, sm)
    )
    pd.testing.assert_series_equal(result.params, theirs.params)
    pd.testing.assert_series_equal(result.predict(rows[:7]), theirs.predict(rows[:7]))
    for one in (rows.iloc[0], {"a": X[0, 0], "b": X[0, 1], "g": rows.g.iloc[0]}):
        assert_allclose(result.predict(one), theirs.predict(rows[:1]))
    with pytest.raises(ValueError, match="maybe"):
        result.predict(rows.assign(g="maybe")[:2])
    power = 3
    local = ours.Poisson.from_formula("y ~ I(b ** power) + np.sin(b)", rows).fit(disp=0)
    copy, power = pickle.loads(pickle.dumps(local)), power + 1
    assert_allclose(copy.predict(rows[:7]), local.predict()[:7])
    part = ours.Poisson.from_formula("y ~ b", rows, subset=rows.g == "no")
    assert_array_equal(part.endog, Y[Z[:, 1] == 0])


def test_frames_are_matched_by_name():
    rows = ours.add_constant(frame())
    names = ["const", "a", "b"]
    model = ours.ZeroInflatedPoisson(rows.y.astype("Int64"), rows[names], rows[["const", "a"]])
    result = model.fit(disp=0)
    assert list(result.params.index) == ["inflate_const", "inflate_a", *names]
    new = rows.iloc[:7, ::-1]
    predicted = result.predict(new, exog_infl=new)
    assert_allclose(predicted, result.predict()[:7])
    assert predicted.index.equals(new.index)
    with pytest.raises(ValueError, match=r"exog lacks the columns \['b'\]"):
        result.predict(new.drop(columns="b"), exog_infl=new)
    with pytest.raises(ValueError, match="pass both"):
        result.predict(new)
    with pytest.raises(ValueError, match="indices of exog and endog differ"):
        ours.Poisson(rows.y.sort_index(), rows[names])


def test_missing_rows():
    holed, groups = EXOG.copy(), np.arange(400) % 9
    holed[3, 1], offset = np.nan, np.where(np.arange(400) == 8, np.nan, OFFSET)
    with pytest.raises(ValueError, match=r"exog\[3, 1\] is nan"):
        ours.Poisson(Y, holed)
    options = {"disp": 0, "cov_type": "cluster"}
    y, exog, shift, labels = (np.delete(v, [3, 8], axis=0) for v in (Y, EXOG, OFFSET, groups))
    clean = ours.ZeroInflatedPoisson(y, exog, offset=shift).fit(
        **options, cov_kwds={"groups": labels}
    )
    for form in (np.asarray, sparse.coo_array, pd.DataFrame):
        model = ours.ZeroInflatedPoisson(Y, form(holed), offset=offset, missing="drop")
        assert_allclose(model.fit(**options, cov_kwds={"groups": groups}).bse, clean.bse)


@pytest.mark.parametrize("key", ["probit", "nb1", "zinb2"])
@pytest.mark.parametrize("backend", ["torch", "strict", "strict32", "cupy"], indirect=True)
def test_other_libraries(key, backend):
    plain, result = (
        build(ours, key, form=form).fit_regularized(alpha=9, disp=0)
        for form in (np.asarray, backend)
    )
    for name in ("params", "bse", "llf", "llnull", "resid_pearson"):
        backend.check(getattr(result, name), getattr(plain, name))
    backend.check(result.model.hessian(result.params), plain.model.hessian(plain.params))
    assert_array_equal(to_numpy(result.trimmed), plain.trimmed)


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
def test_jax(backend):
    backend.check(build(ours, "logit", form=backend).fit(disp=0).params, fitted("logit").params)


@pytest.mark.parametrize("key", ["logit", "zinb2"])
def test_sparse(key):
    result = build(ours, key, form=sparse.csr_matrix).fit(disp=0)
    assert_allclose([result.params, result.bse], [fitted(key).params, fitted(key).bse], atol=1e-7)


def test_a_column_of_unix_times_and_a_constant_of_two():
    plain = ours.Logit(Y > 0, EXOG).fit(disp=0)
    model = ours.Logit(Y > 0, EXOG * [-2, 1, 1e-6, 1e6] + [0, 1.7e9, 0, 0])
    result = model.fit(disp=0)
    assert model.df_model == 3
    assert_allclose(result.predict(), plain.predict(), rtol=1e-5)
    assert_allclose(result.tvalues[1:], plain.tvalues[1:], rtol=1e-5)
    doubled = ours.Logit(Y > 0, EXOG * [-2, 1, 1, 1]).fit(disp=0)
    assert_allclose(doubled.cov_params()[0], plain.cov_params()[0] / [4, -2, -2, -2])


def test_edges():
    y = np.resize([3, 4, 5], 400)
    poisson = ours.Poisson(y, EXOG).fit(disp=0)
    for kind in (
        ours.NegativeBinomial,
        ours.ZeroInflatedPoisson,
        ours.ZeroInflatedNegativeBinomialP,
    ):
        for method, options in ((kind.fit, {}), (kind.fit_regularized, {"acc": 1e-13})):
            with pytest.warns(glmcore.BoundaryWarning, match="Poisson fit"):
                result = method(kind(y, EXOG), disp=0, **options)
            own = [name in poisson.model.exog_names for name in result.model.exog_names]
            assert result.converged and np.isnan(np.delete(result.bse, own)).all()
            assert_allclose([result.params[own], result.bse[own]], [poisson.params, poisson.bse])
            assert_allclose(result.predict(which="prob"), poisson.predict(which="prob"))
            assert_allclose([result.llf, result.llnull], [poisson.llf, poisson.llnull])


def test_separation_and_collinearity():
    model = ours.Logit([0, 0, 0, 1, 1, 1], ours.add_constant([1, 2, 3, 3, 4, 5]))
    with pytest.warns(glmcore.SeparationWarning, match="by x1:.*use fit_regularized"):
        assert not model.fit(disp=0).converged
    assert model.fit_regularized(alpha=0.1, disp=0).converged
    model, clean = (
        ours.Poisson(Y, np.c_[EXOG, X[:, 0] + X[:, 1]]),
        ours.Poisson(Y, EXOG).fit(disp=0),
    )
    with pytest.warns(glmcore.RankWarning, match="x4"):
        result = model.fit(disp=0)
    assert_allclose([result.params, result.bse], [[*clean.params, 0], [*clean.bse, np.nan]])
    assert result.aic == pytest.approx(clean.aic) and model.df_model == 3


def test_labels_of_a_binary_response():
    result = ours.Logit(pd.Series(np.where(Y > 0, "some", "none")), EXOG).fit(disp=0)
    assert_allclose(result.params, ours.Logit(Y > 0, EXOG).fit(disp=0).params)
    assert "probability of 'some'" in str(result.summary())
    assert len(ours.Logit(["a", None, "b", "a"], [1, 1, 1, 1], missing="drop").endog) == 3


def test_results_pickle():
    result = build(ours, "zinb1").fit_regularized(alpha=9, disp=0, callback=lambda params: None)
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy.summary()) == str(result.summary())
    assert_array_equal(copy.predict(), result.predict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ours.Logit(Y, EXOG), r"endog\[0\] is 2, but the binomial family needs 0 <= endog"),
        (lambda: ours.Poisson(Y[1:], EXOG), "endog has shape"),
        (lambda: ours.Poisson([Y, Y], EXOG), "batch"),
        (lambda: ours.Poisson(Y, EXOG, exposure=0 * Y), r"exposure\[0\] is 0"),
        (lambda: ours.NegativeBinomial(Y, EXOG, "nb3"), "loglike_method"),
        (lambda: ours.ZeroInflatedNegativeBinomialP(Y, EXOG, p=1.5), "p is 1.5"),
        (lambda: ours.ZeroInflatedPoisson(Y, EXOG, Z[1:]), "exog_infl has 399 rows"),
        (lambda: ours.Poisson(Y, EXOG).fit(method="l1"), "method is 'l1'"),
        (lambda: ours.Poisson(Y, EXOG).fit(cov_type="HAC"), "cov_type"),
        (lambda: lasso(alpha=[1, 2]), "each of the 4 parameters"),
        (lambda: lasso(alpha=-1), "alpha must be >= 0"),
        (lambda: lasso(trim_mode="on"), "trim_mode"),
        (lambda: lasso(start_params=[0]), "start_params has shape"),
        (lambda: lasso(acc=0), "acc is 0"),
        (lambda: lasso().predict(X), "exog has 3 columns"),
        (lambda: ours.add_constant(EXOG, has_constant="raise"), "constant already"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_dask_is_refused():
    with pytest.raises(NotImplementedError, match="compute"):
        ours.Poisson(Y, pytest.importorskip("dask.array").from_array(EXOG))


def test_statsmodels_is_never_imported():
    code = (
        "import sys, glmcore.compat.statsmodels as sm;"
        "sm.Poisson([1, 2, 4], sm.add_constant([0, 1, 3])).fit().summary();"
        "assert not {'statsmodels', 'pandas'} & set(sys.modules)"
    )
    path = f"import sys; sys.path[:] = {sys.path!r};"
    subprocess.run([sys.executable, "-c", path + code], check=True, capture_output=True)
