"""`GLM`, its families and its covariances, against statsmodels' own."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import glmcore
import glmcore.compat.statsmodels.api as ours

from .test_statsmodels import hushed

RNG, N = np.random.default_rng(4), 120
EXOG = np.c_[RNG.uniform(-1, 1, (N, 2)), np.ones(N)]
MEAN = np.exp(EXOG @ [0.3, -0.2, 1.5])
COUNTS, SIZES = RNG.poisson(MEAN).astype(float), RNG.gamma(8, MEAN / 8)
TRIALS = RNG.integers(3, 9, N)
SUCCESSES = RNG.binomial(TRIALS, MEAN / 12)
PAIRS = np.c_[SUCCESSES, TRIALS - SUCCESSES]
WEIGHTS = {"var_weights": RNG.uniform(0.5, 2, N), "freq_weights": RNG.integers(1, 4, N)}
GROUPS, TIME = np.divmod(np.arange(N), 10)

SHARES = ("Logit", "Cauchy", "CLogLog", "LogLog", "LogC")
# endog, the family and its options, the link and its arguments
CASES = [
    (SIZES, "Gaussian", {}, "Identity", ()),
    (SIZES, "Gaussian", {}, "Log", ()),
    (SIZES, "Gamma", {}, "InversePower", ()),
    (SIZES, "InverseGaussian", {}, "InverseSquared", ()),
    (COUNTS, "Poisson", {}, "Sqrt", ()),
    (COUNTS, "NegativeBinomial", {"alpha": 0.4}, "NegativeBinomial", (0.4,)),
    (COUNTS, "Tweedie", {"var_power": 1.4}, "Power", (0.3,)),
    (SIZES, "Tweedie", {"var_power": 1.4, "eql": True}, "Log", ()),
    (SUCCESSES / TRIALS, "Binomial", {}, "Probit", ()),
    *((PAIRS, "Binomial", {}, link, ()) for link in SHARES),
    (PAIRS, "Binomial", {}, "CDFLink", (stats.t(5),)),
]
EACH = pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case[1]}-{case[3]}")
FIGURES = """params bse pvalues scale deviance null_deviance pearson_chi2 llf llnull aic bic
bic_deviance df_model df_resid fittedvalues resid_response resid_pearson resid_deviance
resid_working resid_anscombe resid_anscombe_unscaled"""


def family_of(library, case):
    _, family, options, link, arguments = case
    link = getattr(library.families.links, link)(*arguments)
    return getattr(library.families, family)(link, **options)


def peer(*arguments, fit=None, **options):
    with hushed():
        return sm.GLM(*arguments, **options).fit(tol=1e-13, tol_criterion="params", **fit or {})


def close(found, expected, name=""):
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=name)


@EACH
@pytest.mark.parametrize("rows", [{}, WEIGHTS | {"offset": EXOG[:, 0] ** 2 / 500}], ids=len)
def test_every_figure(case, rows):
    own = ours.GLM(case[0], EXOG, family_of(ours, case), **rows).fit()
    theirs = peer(case[0], EXOG, family_of(sm, case), **rows)
    with hushed():
        for name in FIGURES.split():
            close(getattr(own, name), getattr(theirs, name), name)
        for name in ("loglike", "score", "score_obs", "hessian", "information", "hessian_factor"):
            close(*(getattr(r.model, name)(0.99 * own.params) for r in (own, theirs)), name)
    close(own.get_hat_matrix_diag(False), theirs.get_hat_matrix_diag(False))
    a = own.get_prediction(EXOG[:4], offset=np.zeros(4)).summary_frame()
    with hushed():
        b = theirs.get_prediction(EXOG[:4]).summary_frame()
    assert list(a) == list(b)
    close(a, np.c_[b.values[:, :2], np.sort(b.values[:, 2:])])
    borrowed = ours.GLM(case[0], EXOG, family_of(sm, case), **rows).fit()
    assert_array_equal(borrowed.params, own.params)


@EACH
def test_the_methods_of_families_and_links(case):
    own, theirs = family_of(ours, case), family_of(sm, case)
    y, mean = np.array([0.1, 0.5, 0.9]), np.array([0.3, 0.45, 0.6])
    for name in ("deviance", "resid_dev", "resid_anscombe", "loglike", "loglike_obs"):
        close(*(getattr(f, name)(y, mean, 1 + y, scale=1.5) for f in (own, theirs)), name)
    for name in ("variance", "weights", "predict"):
        close(getattr(own, name)(mean), getattr(theirs, name)(mean), name)
    for name in ("deriv", "deriv2", "inverse", "inverse_deriv", "inverse_deriv2"):
        at = theirs.link(mean) if "inverse" in name else mean
        close(getattr(own.link, name)(at), getattr(theirs.link, name)(at), name)
    if case[1] != "Tweedie":
        close(*(f.get_distribution(mean, 0.5).stats() for f in (own, theirs)))


@pytest.mark.parametrize("base", [ours.families.links.Link, sm.families.links.Log])
def test_a_users_own_link_is_not_mistaken_for_its_base(base):
    class CubeRoot(base):
        def __call__(self, p):
            return np.cbrt(p)

        def inverse(self, z):
            return z**3

        def deriv(self, p):
            return np.cbrt(p) ** -2 / 3

    links = CubeRoot(), ours.families.links.Power(1 / 3)
    custom, known = (ours.GLM(SIZES, EXOG, ours.families.Gamma(link)).fit() for link in links)
    close([custom.params, custom.bse], [known.params, known.bse])


@pytest.mark.parametrize(
    "fit",
    [
        {"scale": "dev", "use_t": True},
        {"scale": 2.0},
        {"method": "newton"},
        {"method": "newton", "cov_type": "eim"},
        {"method": "newton", "cov_type": "HC0", "optim_hessian": "eim"},
        {"cov_type": "HC1"},
        *(
            {"cov_type": kind, "cov_kwds": options, "use_t": True}
            for kind, options in [
                ("cluster", {"groups": GROUPS}),
                ("cluster", {"groups": GROUPS, "use_correction": False, "df_correction": False}),
                ("cluster", {"groups": GROUPS, "scaling_factor": 2.0}),
                ("HAC", {"maxlags": 3}),
                ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
                ("hac-panel", {"maxlags": 2, "groups": GROUPS}),
                ("nw-panel", {"maxlags": 2, "time": TIME, "use_correction": "cluster"}),
                ("hac-groupsum", {"maxlags": 2, "time": TIME}),
            ]
        ),
    ],
)
def test_the_options_of_fit(fit):
    model = SIZES, EXOG, sm.families.Gamma(sm.families.links.Log())
    own = pickle.loads(pickle.dumps(ours.GLM(*model).fit(**fit)))
    with hushed():
        theirs = sm.GLM(*model).fit(own.params, **fit)
    close([own.bse, own.pvalues], [theirs.bse, theirs.pvalues])
    close(own.conf_int(), theirs.conf_int())
    close(own.llf, theirs.llf)


def test_weights_and_trials_are_repeated_rows():
    family, copies = ours.families.Binomial(), WEIGHTS["freq_weights"]
    short = ours.GLM(PAIRS, EXOG, family, freq_weights=copies)
    long = ours.GLM(PAIRS.repeat(copies, 0), EXOG.repeat(copies, 0), family)
    a, b = short.fit(scale="X2"), long.fit(scale="X2")
    close([a.scale, a.pseudo_rsquared()], [b.pearson_chi2 / b.df_resid, b.pseudo_rsquared()])
    close(short.fit(cov_type="HC0").bse, long.fit(cov_type="HC0").bse)
    a = short.fit(cov_type="cluster", cov_kwds={"groups": GROUPS})
    close(a.bse, long.fit(cov_type="cluster", cov_kwds={"groups": GROUPS.repeat(copies)}).bse)


def test_what_follows_a_fit():
    model = SIZES, EXOG, sm.families.Gamma(sm.families.links.Log())
    own, theirs = ours.GLM(*model).fit(), peer(*model)
    extra = EXOG[:, :2] ** 2
    close(own.score_test(extra).statistic, theirs.score_test(extra).statistic)
    close(*(np.hstack(r.model.score_test(r.params, exog_extra=extra)) for r in (own, theirs)))
    for question in (
        lambda r: r.get_margeff().margeff_se,
        lambda r: r.get_distribution(EXOG[:3], var_weights=2.0).ppf(0.9),
        lambda r: r.get_prediction(which="var_unscaled").se,
        lambda r: r.get_prediction(which="linear").t_test(1.5, "larger"),
        lambda r: r.model.estimate_tweedie_power(r.mu),
        lambda r: r.pseudo_rsquared("mcf"),
        lambda r: r.t_test("x1 = 0.3").summary_frame(),
        lambda r: r.summary2().tables[1][["Coef.", "Std.Err.", "P>|z|", "[0.025", "0.975]"]],
        lambda r: r.model.fit([0, 0, 1.0], maxiter=0).llf,
    ):
        close(question(own), question(theirs))


@pytest.mark.parametrize(
    ("y", "family", "L1_wt"),
    [(SIZES, "Gaussian", 0.5), (COUNTS, "Poisson", 1), (COUNTS, "Poisson", 0)],
)
def test_the_elastic_net(y, family, L1_wt):
    exog, alpha = np.c_[EXOG, np.cos(np.arange(N)) / 4], np.array([0.2, 0.1, 0, 0.5])
    models = [m.GLM(y, exog, getattr(m.families, family)(), **WEIGHTS) for m in (ours, sm)]
    own, theirs = (model.fit_regularized(alpha=alpha, L1_wt=L1_wt) for model in models)
    pull, kept = models[1].score(own.params, scale=1) / N, own.params != 0
    close(pull[kept], (alpha * (L1_wt * np.sign(own.params) + (1 - L1_wt) * own.params))[kept])
    assert kept.tolist() == [True, True, True, not L1_wt] == (theirs.params != 0).tolist()
    # statsmodels' coordinate descent and BFGS stop this far from the optimum
    assert_allclose(own.fittedvalues, theirs.fittedvalues, rtol=1e-3)
    again = models[0].fit_regularized(alpha=alpha, L1_wt=L1_wt, refit=True)
    plain = peer(y, exog[:, kept], models[1].family, **WEIGHTS)
    close([again.params[kept], again.bse[kept]], [plain.params, plain.bse])
    close(again.aic, plain.aic)
    assert np.isnan(again.bse[~kept]).all() and "not valid" in " ".join(again.summary().notes)


def test_the_ridge_says_where_its_scale_differs():
    with pytest.warns(UserWarning, match="scale is 1"):
        found = ours.GLM(SIZES, EXOG).fit_regularized(alpha=0.1, L1_wt=0)
    close(found.params, np.linalg.solve(EXOG.T @ EXOG + 0.1 * N * np.eye(3), EXOG.T @ SIZES))


@pytest.mark.parametrize("case", [CASES[5], CASES[6], CASES[-3], CASES[-1]])
def test_pickles_name_one_entry_point(case):
    model = ours.GLM(case[0], pd.DataFrame(EXOG), family_of(ours, case))
    result = model.fit()
    things = result, model.fit_regularized(alpha=0.001), result.get_prediction(), result.summary2()
    data = pickle.dumps(things, 2)
    words = {word for op, word, _ in pickletools.genops(data) if op.name == "GLOBAL"}
    assert {word for word in words if word.startswith("glmcore")} == {"glmcore _revive"}
    copy, lasso, _, summary = pickle.loads(data)
    assert str(copy.summary()) == str(result.summary()) == str(summary)
    close(copy.get_hat_matrix_diag(), result.get_hat_matrix_diag())
    close(lasso.fittedvalues, things[1].fittedvalues)


@pytest.mark.parametrize("backend", ["torch", "strict", "strict32", "cupy"], indirect=True)
@pytest.mark.parametrize("case", [CASES[2], CASES[-3]])
def test_other_libraries(case, backend):
    plain, result = (
        ours.GLM(
            form(1.0 * case[0]), form(EXOG), family_of(ours, case), var_weights=form(1 + MEAN)
        ).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
        for form in (np.asarray, backend)
    )
    for name in ("params", "bse", "llf", "llnull", "deviance", "resid_anscombe", "resid_pearson"):
        backend.check(getattr(result, name), getattr(plain, name))
    assert "Deviance" in str(result.summary())


def test_sparse_collinear_missing_and_perfect_data():
    family, plain = ours.families.Poisson(), peer(COUNTS, EXOG, sm.families.Poisson())
    close(ours.GLM(COUNTS, sparse.csr_array(EXOG), family).fit().bse, plain.bse)
    with pytest.warns(glmcore.RankWarning):
        twice = ours.GLM(COUNTS, np.c_[EXOG, EXOG[:, 0]], family).fit()
    close([twice.df_resid, twice.aic], [plain.df_resid, plain.aic])
    holed = np.where(np.arange(N) == 0, np.nan, 1.0)
    dropped = ours.GLM(PAIRS, EXOG, ours.families.Binomial(), var_weights=holed, missing="drop")
    close(dropped.fit().bse, peer(PAIRS[1:], EXOG[1:], sm.families.Binomial()).bse)
    for y in ([1.0, 1.0, 1.0], [2.0]):
        assert "Scale" in str(ours.GLM(y, np.ones(len(y))).fit().summary())


def test_an_optimum_on_the_edge_of_a_further_link():
    binomial, links, y = ours.families.Binomial, ours.families.links, EXOG[:, 0] + SIZES > 5
    y = y | (EXOG[:, 0] > 0.2)
    with pytest.warns(glmcore.BoundaryWarning):
        logc = ours.GLM(~y, EXOG, binomial(links.LogC())).fit()
    with pytest.warns(glmcore.BoundaryWarning):
        close(logc.params, ours.GLM(y, EXOG, binomial(links.Log())).fit().params)
    with pytest.warns(glmcore.BoundaryWarning):
        assert ours.GLM(y, EXOG, binomial(links.Power(0.4))).fit().converged


def test_bad_input_names_its_cause():
    families, model = ours.families, ours.GLM(SIZES, EXOG)
    odd, changed = sm.families.Binomial(), ours.GLM(COUNTS, EXOG, ours.families.Tweedie())
    odd.variance, changed.family.var_power = sm.families.varfuncs.mu, 1.5
    for call, message in [
        (lambda: ours.GLM(SIZES, EXOG, families.Gamma), "must be an instance"),
        (lambda: families.Gamma(families.links.Log), "must be an instance"),
        (lambda: families.Gamma(families.links.Logit()), "does not suit"),
        (lambda: families.Tweedie(var_power=0.5), "var_power is 0.5"),
        (lambda: families.links.Power(0), "use Log"),
        (lambda: ours.GLM(PAIRS, EXOG, odd), "variance is not that"),
        (changed.fit, "family has changed"),
        (lambda: ours.GLM(PAIRS, EXOG), "only the Binomial"),
        (lambda: ours.GLM(-PAIRS, EXOG, families.Binomial()), "endog must be >= 0"),
        (lambda: ours.GLM(0 * PAIRS, EXOG, families.Binomial()), "trials"),
        (lambda: ours.GLM(SIZES, EXOG, exposure=SIZES), "log link"),
        (lambda: ours.GLM(SIZES, EXOG, var_weights=-SIZES), r"^var_weights\[0\]"),
        (lambda: ours.GLM(SIZES, EXOG, weights=SIZES), "weights"),
        (lambda: model.fit(scale=-1), "scale"),
        (lambda: model.fit(wls_method="qr"), "wls_method is not supported"),
        (lambda: model.fit(cov_type="HAC"), "maxlags"),
        (lambda: model.fit(cov_type="hac-panel", cov_kwds={"maxlags": 1}), "'groups' or 'time'"),
        (lambda: model.fit(cov_type="hac-panel", cov_kwds={"maxlags": 1, "groups": TIME}), "sort"),
        (lambda: model.fit_regularized(L1_wt=2), "L1_wt"),
        (lambda: model.fit_regularized(alpha=[1, 2]), "alpha has shape"),
        (lambda: model.fit_regularized(trim_mode="size"), "trim_mode"),
    ]:
        with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
            call()
    with pytest.warns(glmcore.ModelWarning, match="does not estimate alpha"):
        families.NegativeBinomial()
