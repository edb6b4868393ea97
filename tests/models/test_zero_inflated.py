"""`glmcore.fit_zero_inflated`."""

import json
import pickle
from itertools import product

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats

import glmcore
from glmcore import NegativeBinomial, fit_zero_inflated
from glmcore.families import Logit, Poisson, Probit
from glmcore.families.zero_inflated import ZeroInflated

from ..backends import NAMES, NAMES_32, open_backend
from ..families.test_negative_binomial import exact_loss
from ..references.counts import HERE, data

pytestmark = pytest.mark.filterwarnings("error::glmcore.BoundaryWarning")

R = json.loads((HERE / "counts.json").read_text())
FAMILIES = {"poisson": "poisson", "negbin": "negative_binomial", "geometric": NegativeBinomial(1)}
X, Y, Z, WEIGHTS, OFFSET = data("simulated")
NO_EXCESS = np.random.default_rng(1).binomial(4, 0.4, len(Y))


def estimates(fit):
    return np.r_[fit.count.intercept, fit.count.coef, fit.inflation.intercept, fit.inflation.coef]


def log_likelihood(theta, X, y, Z, kind):
    """From SciPy's distributions, with a logit inflation and alpha last."""
    p, q = X.shape[1] + 1, Z.shape[1] + 1
    mean, z = np.exp(theta[0] + X @ theta[1:p]), theta[p] + Z @ theta[p + 1 : p + q]
    count = stats.poisson.logpmf(y, mean)
    if kind != "poisson":
        size = (mean if kind == "nb1" else 1) / theta[-1]
        count = stats.nbinom.logpmf(y, size, size / (size + mean))
    ordinary = special.log_expit(-z) + count
    return np.where(y == 0, np.logaddexp(special.log_expit(z), ordinary), ordinary).sum()


def slopes(function, theta, step=1e-5):
    units = step * np.eye(len(theta))
    return np.array([function(theta + unit) - function(theta - unit) for unit in units]) / step / 2


@pytest.mark.parametrize("case", [case for case in R if not case.endswith(" nb")])
def test_agrees_with_zeroinfl(case):
    (name, family, link), expected = case.split(), R[case]
    X, y, Z, weights, offset = data(name)
    fit = fit_zero_inflated(
        X, y, Z, FAMILIES[family], link_inflation=link, weights=weights, offset=offset
    )
    assert_allclose(estimates(fit), expected["coef"], atol=1e-5)
    for figure in {"log_likelihood", "aic", "df_residual", "shape"} & set(expected):
        assert_allclose(getattr(fit, figure), expected[figure], rtol=1e-6)
    for kind in {"model", "hc0", "cluster"} & set(expected):
        clusters = np.arange(len(y)) % 7 if kind == "cluster" else None
        assert_allclose(fit.std_errors(kind, clusters), expected[kind], rtol=1e-5)
    for kind in ("mean", "count_mean", "excess_zero"):
        predicted = fit.predict(X[:4], Z[:4], offset[:4], kind)
        assert_allclose(predicted, expected[kind], rtol=1e-5, atol=1e-15)  # R clips at 2e-16
    first = fit.predict(X[:1], Z[:1], offset[:1], "probability", range(4))
    assert_allclose(first, [expected["probability"]], rtol=1e-5)
    assert_allclose(fit.residuals()[:4], expected["pearson"], atol=1e-5)
    if "shape" in expected:
        shown = float(fit.summary().facts["Shape's std err"])
        assert shown == pytest.approx(expected["shape_error"], rel=1e-4)


@pytest.mark.parametrize("any_backend", [n for n in NAMES + NAMES_32 if n != "jax"], indirect=True)
def test_every_backend(any_backend):
    family = "poisson" if "jax" in any_backend.name else "negbin"  # the shape compiles slowly
    expected, new = R[f"simulated {family} logit"], any_backend(X)
    fit = fit_zero_inflated(new, Y, Z, FAMILIES[family], weights=WEIGHTS, offset=OFFSET)
    any_backend.check(fit.count.coef, expected["coef"][1:4])
    any_backend.check(fit.inflation.coef, expected["coef"][5:])
    any_backend.check(fit.log_likelihood, expected["log_likelihood"])
    any_backend.check(fit.std_errors(), expected["model"])
    any_backend.check(fit.predict(new, Z, OFFSET)[:4], expected["mean"])
    probabilities = fit.predict(new, Z, OFFSET, "probability", range(4))
    any_backend.check(probabilities[0, :], expected["probability"])


@pytest.mark.parametrize("kind", ["poisson", "nb2", "nb1"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_penalized_fits_meet_the_optimality_conditions(kind, form):
    family = kind if kind == "poisson" else NegativeBinomial(kind=kind)
    options = {"l1": 25.0, "l2": 3.0, "l1_inflation": [4.0, 30.0], "l2_inflation": 2.0}
    fit = fit_zero_inflated(form(X), Y, form(Z), family, **options)
    theta = np.r_[estimates(fit), 1 if kind == "poisson" else 1 / fit.shape]
    l1, l2 = np.array([[0, 25, 25, 25, 0, 4, 30, 0], [0, 3, 3, 3, 0, 2, 2, 0]])
    pull = slopes(lambda theta: log_likelihood(theta, X, Y, Z, kind), theta) - 2 * l2 * theta
    zero = theta == 0
    assert zero[6] and not zero[[1, 2, 5]].any()
    assert_allclose(pull[~zero], (l1 * np.sign(theta))[~zero], atol=1e-4)
    assert (abs(pull[zero]) <= l1[zero]).all()
    assert_allclose(fit.log_likelihood, log_likelihood(theta, X, Y, Z, kind))


def test_more_columns_than_rows(rng):
    wide = np.column_stack([X, rng.standard_normal((len(Y), 600))])
    fit = fit_zero_inflated(wide, Y, wide[:, :300], l1=90, l1_inflation=25)
    mean, pi = (fit.predict(wide, wide[:, :300], kind=k) for k in ("count_mean", "excess_zero"))
    excess = np.where(Y == 0, pi / (pi + (1 - pi) * np.exp(-mean)), 0)
    for part, pull in (
        (fit.count, (1 - excess) * (Y - mean) @ wide / 90),
        (fit.inflation, (excess - pi) @ wide[:, :300] / 25),
    ):
        assert part.coef.any() and abs(pull).max() <= 1 + 1e-5
        assert_allclose(pull[part.coef != 0], np.sign(part.coef[part.coef != 0]), atol=1e-5)


def test_a_huge_penalty_leaves_the_intercepts_free():
    fit = fit_zero_inflated(X, Y, Z, l1=1e9, l1_inflation=1e9)
    mean, pi = np.exp(fit.count.intercept), special.expit(fit.inflation.intercept)
    assert not fit.count.coef.any() and not fit.inflation.coef.any()
    assert_allclose([(1 - pi) * mean, (1 - pi) * -np.expm1(-mean)], [Y.mean(), (Y > 0).mean()])


def test_weights_are_repeated_rows(rng):
    weights, options = rng.integers(0, 5, len(Y)), {"family": "negative_binomial", "l1": 10}
    repeated = fit_zero_inflated(*(np.repeat(v, weights, axis=0) for v in (X, Y, Z)), **options)
    weighted = fit_zero_inflated(X, Y, Z, weights=weights, **options)
    assert_allclose(estimates(weighted), estimates(repeated), atol=1e-7)
    assert_allclose(weighted.log_likelihood, repeated.log_likelihood)


def test_standardize_and_the_units_of_columns():
    scale, options = np.array([1e-6, 1e6, 1]), {"l1": 5, "l1_inflation": 2}
    plain = fit_zero_inflated(X / X.std(0), Y, Z / Z.std(0), **options)
    odd = X * scale + [0, 0, 1.7e9], 1e4 * Z + 1.7e9
    fit = fit_zero_inflated(odd[0], Y, odd[1], standardize=True, **options)
    assert_allclose(fit.predict(*odd), plain.predict(X / X.std(0), Z / Z.std(0)), rtol=1e-5)


def test_own_constants_replace_the_intercepts():
    ones, options = np.ones((len(Y), 1)), {"intercept": False, "intercept_inflation": False}
    own = fit_zero_inflated(np.c_[ones, X], Y, np.c_[ones, Z], **options)
    usual = fit_zero_inflated(X, Y, Z)
    assert_allclose(np.r_[own.count.coef, own.inflation.coef], estimates(usual), atol=1e-7)
    assert_allclose(own.std_errors(), usual.std_errors(), rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_large_counts(family, dtype, rng):
    """No count of mean 500 is zero, so the two parts are separate models."""
    counts = rng.poisson(rng.gamma(20, 500 * np.exp(X[:, 0]) / 20))
    y = counts * (Y > 0)
    fit = fit_zero_inflated(X.astype(dtype), y, Z, family)
    assert fit.n_iter < 10
    assert_allclose(fit.count.coef, glmcore.fit(X[y > 0], y[y > 0], family).coef, atol=1e-4)
    assert_allclose(fit.inflation.coef, glmcore.fit(Z, y == 0, "binomial").coef, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_zero_whose_mean_overflows(dtype):
    far = np.r_[X, [[3000, 0, 0]]].astype(dtype)
    near = np.r_[X, [[12, 0, 0]]]  # where a count of zero is already impossible
    fits = [fit_zero_inflated(rows, np.r_[Y, 0]) for rows in (far, near)]
    assert_allclose(*map(estimates, fits), atol=1e-3)


def test_the_start_does_not_change_the_answer():
    free, lasso = fit_zero_inflated(X, Y, Z), fit_zero_inflated(X, Y, Z, l1=40)
    with pytest.warns(glmcore.BoundaryWarning):
        edge = fit_zero_inflated(X, Y + 1, Z)
    for start in (free, edge, lasso):
        again = fit_zero_inflated(X, Y, Z, l1=40, start=start)
        assert_allclose(estimates(again), estimates(lasso), atol=1e-7)
    assert again.n_iter <= 1


@pytest.mark.parametrize("y", [NO_EXCESS, NO_EXCESS + 1], ids=["few zeros", "no zeros"])
@pytest.mark.parametrize(("design", "link"), [(None, "logit"), (Z, "logit"), (Z, "probit")])
@pytest.mark.parametrize("name", ["numpy", "torch32"])
def test_no_excess_zeros_give_the_poisson_fit(y, design, link, name):
    plain = glmcore.fit(X, y, "poisson")
    with open_backend(name) as backend:
        with pytest.warns(glmcore.BoundaryWarning, match="no excess zeros.*plain Poisson") as told:
            fit = fit_zero_inflated(backend(X), y, design, link_inflation=link)
        assert len(told) == 1 and told[0].filename == __file__
        assert fit.converged and fit.inflation.intercept == -np.inf
        backend.check(fit.predict(backend(X), design), plain.predict(X))
        backend.check(fit.predict(backend(X), design, kind="excess_zero"), 0 * y)
        backend.check(fit.log_likelihood, plain.log_likelihood)
        missing = [np.nan] * (1 if design is None else 3)
        backend.check(fit.std_errors(), np.r_[plain.std_errors(), missing])
        backend.check(fit.aic, plain.aic + 2 * len(missing))
        assert "no excess zeros" in str(fit.summary())


def test_both_edges_at_once():
    with pytest.warns(glmcore.BoundaryWarning) as told:
        fit = fit_zero_inflated(X, NO_EXCESS, family="negative_binomial", l1=3)
    assert len(told) == 2 and fit.shape == np.inf
    mean = glmcore.fit(X, NO_EXCESS, "poisson", l1=3).predict(X)
    expected = stats.poisson.pmf(range(5), mean[:, None])
    assert_allclose(fit.predict(X, kind="probability", counts=range(5)), expected, rtol=1e-6)


def test_a_slight_excess_is_no_false_alarm():
    y = np.repeat(range(8), [3683, 3679, 1839, 613, 153, 31, 5, 1])
    fit = fit_zero_inflated(np.zeros((len(y), 0)), y)
    mean, pi = np.exp(fit.count.intercept), special.expit(fit.inflation.intercept)
    assert 0 < pi < 0.002
    assert_allclose([(1 - pi) * mean, (1 - pi) * -np.expm1(-mean)], [y.mean(), (y > 0).mean()])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_group_with_too_few_zeros_is_named(dtype):
    y = np.where(Z[:, 1] == 1, NO_EXCESS, NO_EXCESS * (np.arange(len(Y)) % 2))
    with pytest.warns(glmcore.SeparationWarning, match="by inflation x1:"):
        assert not fit_zero_inflated(X.astype(dtype), y, Z).converged
    assert fit_zero_inflated(X.astype(dtype), y, Z, l2_inflation=0.1).converged


def test_an_excess_in_one_small_group_is_found():
    """Overall there are too few zeros, so the plain fit is a local optimum too."""
    group = (np.arange(len(Y)) < 24)[:, None]
    y = np.where(group[:, 0], NO_EXCESS * (np.arange(len(Y)) % 4 == 0), NO_EXCESS)
    with pytest.warns(glmcore.BoundaryWarning):
        plain = fit_zero_inflated(X, y)
    fit = fit_zero_inflated(X, y, group, l2_inflation=0.01)
    assert fit.log_likelihood > plain.log_likelihood + 5


def test_separated_and_collinear_columns_are_named():
    with pytest.warns(glmcore.SeparationWarning, match="by x3:"):
        assert not fit_zero_inflated(np.c_[X, (Y == 0) & (X[:, 0] > 1)], Y, Z).converged
    with pytest.warns(glmcore.RankWarning, match="x3, inflation x2"):
        fit = fit_zero_inflated(np.c_[X, X[:, 0] + X[:, 1]], Y, np.c_[Z, 1 - Z[:, 1]])
    clean = fit_zero_inflated(X, Y, Z)
    assert_allclose(estimates(fit), np.insert(estimates(clean), [4, 7], 0), atol=1e-7)
    assert_allclose(fit.std_errors(), np.insert(clean.std_errors(), [4, 7], np.nan), rtol=1e-6)
    assert_allclose(fit.aic, clean.aic)


def test_a_limit_is_reported():
    steps = []
    with pytest.warns(glmcore.ConvergenceWarning, match="after 2 iterations.*raise max_iter"):
        fit = fit_zero_inflated(X, Y, Z, max_iter=2, callback=steps.append)
    assert "NOT converged" in repr(fit) and len(steps) == 2
    assert_allclose(steps[-1].coef, fit.count.coef)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_batch_is_its_members(family):
    ys = np.stack([Y, NO_EXCESS, 100 * Y])
    with pytest.warns(glmcore.BoundaryWarning):
        batch = fit_zero_inflated(X, ys, Z, family)
        singles = [fit_zero_inflated(X, y, Z, family) for y in ys]
    assert "1 of 3 batch members (1)" in batch.notes[0] and "3 converged" in repr(batch)
    probabilities = batch.predict(X, Z, kind="probability", counts=[0, 2])
    for i, fit in enumerate(singles):
        expected = fit.predict(X, Z, kind="probability", counts=[0, 2])
        assert_allclose(probabilities[i], expected, atol=1e-7)
        assert_allclose(batch.std_errors()[i], fit.std_errors(), rtol=1e-6)
        assert batch.summary(member=i).facts["AIC"] == fit.summary().facts["AIC"]


def test_dask_rows():
    da = pytest.importorskip("dask.array")
    fit = fit_zero_inflated(da.from_array(X, (200, 3)), Y, Z, weights=WEIGHTS, offset=OFFSET)
    assert_allclose(estimates(fit), R["simulated poisson logit"]["coef"], atol=1e-5)
    assert_allclose(fit.predict(da.from_array(X), Z, 0).compute(), fit.predict(X, Z, 0))
    with pytest.raises(NotImplementedError, match="compute"):
        fit.predict_interval(da.from_array(X), Z, 0)


def frame_fit(**options):
    frame = pd.DataFrame({"<a>": X[:, 0], "b": X[:, 1], "g": np.where(Z[:, 1], "yes", "no")})
    frame.loc[5, "b"] = np.nan
    fit = fit_zero_inflated(frame[["<a>", "b"]], Y, frame[["g"]], missing="drop", **options)
    return fit, frame.drop(5)


def test_frames():
    fit, frame = frame_fit()
    arrays = [np.delete(v, 5, axis=0) for v in (X[:, :2], Y, Z[:, 1:])]
    plain, new = fit_zero_inflated(*arrays), frame.iloc[:7, ::-1]
    assert (fit.count.names, fit.inflation.names) == (("<a>", "b"), ("g[yes]",))
    assert_allclose(fit.predict(new, new), plain.predict(arrays[0], arrays[2])[:7])
    summary = fit.summary()
    assert "dropped 1 of 400" in str(summary) and "&lt;a&gt;" in summary._repr_html_()
    table = summary.to_frame()
    assert table.index[-1] == "inflation g[yes]"
    assert_allclose(table[["2.5%", "97.5%"]], plain.conf_int())
    assert_allclose(table["p"], plain.p_values())
    assert_allclose(table["std err"] ** 2, plain.covariance().diagonal())
    assert_allclose(fit.bic, 5 * np.log(399) - 2 * fit.log_likelihood)


def test_l1_gives_no_p_values_but_a_refit():
    fit = fit_zero_inflated(X, Y, Z, "negative_binomial", l1=25, l1_inflation=[1, 50])
    assert list(fit.summary().to_frame()) == ["coef"] and "refit()" in str(fit.summary())
    with pytest.raises(ValueError, match="refit"):
        fit.p_values()
    small, refit = fit_zero_inflated(X[:, :2], Y, Z[:, :1], "negative_binomial"), fit.refit()
    assert_allclose(estimates(refit), np.insert(estimates(small), [3, 5], 0), atol=1e-7)
    assert_allclose(refit.std_errors(), np.insert(small.std_errors(), [3, 5], np.nan), rtol=1e-6)
    assert_allclose(refit.aic, small.aic)
    assert "too small" in refit.notes[-1]


@pytest.mark.parametrize("options", [{}, {"l1": 5}, {"family": NegativeBinomial(kind="nb1")}])
def test_saved_and_pickled_fits_are_the_same(options, tmp_path):
    fit, frame = frame_fit(link_inflation="probit", **options)
    fit.save(tmp_path / "fit.json")
    assert len(pickle.dumps(fit)) < 4000
    for copy in (glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert (repr(copy), str(copy.summary())) == (repr(fit), str(fit.summary()))
        for arguments in ({}, {"kind": "probability", "counts": [0, 3]}):
            assert_array_equal(*(f.predict(frame, frame, **arguments) for f in (copy, fit)))
        with pytest.raises(ValueError, match="training rows"):
            copy.residuals()


def test_a_fit_on_the_edge_is_saved(tmp_path):
    with pytest.warns(glmcore.BoundaryWarning):
        fit = fit_zero_inflated(X, NO_EXCESS)
    fit.save(tmp_path / "fit.json")
    with open_backend("torch") as backend:
        copy = glmcore.load(tmp_path / "fit.json", like=backend([0.0]))
        backend.check(copy.predict(backend(X)), fit.predict(X))
        assert str(copy.summary()) == str(fit.summary())


def test_arrays_as_people_pass_them():
    whole, frozen = np.round(2 * X), np.asfortranarray(Z)
    frozen.flags.writeable = False
    clean = estimates(fit_zero_inflated(whole, Y, Z))
    for arguments in (
        (whole.tolist(), Y.tolist(), Z.tolist()),
        (whole.astype(int), Y.astype("uint8")[:, None], frozen),
        (sparse.coo_matrix(whole), pd.Series(Y, dtype="Int64"), frozen),
    ):
        assert_allclose(estimates(fit_zero_inflated(*arguments)), clean, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": -Y}, r"y\[\d+\] is -\d+, but the Poisson family needs y >= 0"),
        ({"Z": Z[1:]}, "Z has 399 rows, but X has 400"),
        ({"Z": Z * [1, np.nan]}, r"Z\[0, 1\] is nan"),
        ({"Z": "negative_binomial"}, "did you mean family="),
        ({"family": "gamma"}, "needs 'poisson' or 'negative_binomial'"),
        ({"link_inflation": "log"}, "'logit' or 'probit'"),
        ({"l1_inflation": -1}, "l1_inflation must be >= 0"),
        ({"l2_inflation": [1, 2, 3]}, "l2_inflation has shape"),
        ({"Z": None, "intercept_inflation": False}, "Z has no columns"),
        ({"start": [0.0]}, "must be a zero-inflated fit"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        fit_zero_inflated(**{"X": X, "y": Y, "Z": Z} | change)


def test_bad_questions():
    fit = fit_zero_inflated(X, Y, Z)
    for ask, message in (
        (lambda: fit.predict(X), "pass Z"),
        (lambda: fit.predict(X[:7], Z), "Z has 400 rows, but X has 7"),
        (lambda: fit.predict(X, X), "Z has 3 columns"),
        (lambda: fit.predict(X, Z, kind="probability"), "counts"),
        (lambda: fit.predict(X, Z, kind="probability", counts=[0, 1.5]), r"counts\[1\] is 1.5"),
        (lambda: fit.std_errors("hc3"), "must be one of"),
        (lambda: fit_zero_inflated(X, Y, start=fit), "start has coefficients"),
    ):
        with pytest.raises(ValueError, match=message):
            ask()


LOSSES = list(product(["poisson", "nb2", "nb1"], [Logit(), Probit()]))


def terms_at(kind, link, y, point, dtype):
    loss = ZeroInflated(Poisson() if kind == "poisson" else NegativeBinomial(kind=kind), link)
    y = np.array(y, dtype, ndmin=1)
    with np.errstate(all="ignore"):
        return loss.evaluate(y, [np.full_like(y, value) for value in point])


@pytest.mark.parametrize(("kind", "link"), LOSSES)
def test_terms_against_high_precision(kind, link):
    def exact(y, t, z, alpha=None):
        cdf = mpmath.ncdf if link == Probit() else mpmath.sigmoid
        count = mpmath.exp(t) - y * t if alpha is None else exact_loss(y, t, alpha, kind)
        return -mpmath.log(cdf(z) * (y == 0) + cdf(-z) * mpmath.exp(-count))

    size = 2 if kind == "poisson" else 3
    units = np.eye(size, dtype=int)
    for y, (t, z) in product([0, 3], [(1, -0.5), (-12, 1), (6, -45), (2, 45), (15, 3), (3, -6)]):
        point = (t, z, 0.25)[:size]

        def derivative(order, y=y, point=point):
            return float(mpmath.diff(lambda *at: exact(y, *at), point, tuple(order.tolist())))

        with mpmath.workdps(40):
            value, gradient = derivative(0 * units[0]), [derivative(i) for i in units]
            hessian = [[derivative(i + j) for j in units] for i in units]
        for dtype, tol in ((np.float64, 1e-11), (np.float32, 3e-4)):
            terms = terms_at(kind, link, y, point, dtype)
            assert_allclose(terms.loss, value, rtol=tol, atol=tol / 1000)
            assert_allclose(np.ravel(terms.gradient), gradient, rtol=tol, atol=tol / 1000)
            assert_allclose(np.squeeze(terms.hessian), hessian, rtol=10 * tol, atol=tol)


@pytest.mark.parametrize(("kind", "link"), LOSSES)
def test_information_is_the_expected_hessian_or_at_least_semidefinite(kind, link):
    y = np.arange(400.0)
    for point in product([-8, -1, 1, 4], [-9, -1, 2], [0.01, 1, 30]):
        terms = terms_at(kind, link, y, point[: 2 if kind == "poisson" else 3], float)
        information = np.array(terms.information)[..., 0]
        scale = np.sqrt(information.diagonal())
        assert np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > -1e-9
        if kind == "poisson":
            chance = np.exp(-terms.loss - special.gammaln(y + 1))
            assert_allclose(information, np.array(terms.hessian) @ chance, rtol=1e-6, atol=1e-15)
