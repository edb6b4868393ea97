"""The group lasso as users call it. Its mathematics is in conformance/test_groups.py."""

import pickle

import dask.array as da
import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, special

import glmcore

LABELS = np.array([2, 0, 1, 0, 2, 2, 3, 1, 3])


@pytest.fixture
def data(rng):
    X = rng.normal(size=(120, 9)) + 0.5 * rng.normal(size=(120, 1))
    return X, rng.poisson(np.exp(0.5 + X[:, [0, 1, 4]] @ [0.5, -0.4, 0.2])) * 1.0


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame({name: rng.choice(list("abcd"), 300) for name in ("region", "noise")})
    frame["age"], frame["z"] = rng.uniform(-2, 2, (2, 300))
    eta = 0.6 * (frame.region == "b") + np.sin(2 * frame.age) / 2
    return frame.assign(y=rng.poisson(np.exp(eta)))


def poisson(data, **options):
    return glmcore.fit(*data, "poisson", **{"groups": LABELS, "l1_group": 15.0} | options)


def kkt(X, y, fit, labels, amounts):
    """The largest violation over its group's penalty, for a canonical link."""
    gradient, worst = (fit.predict(X) - y) @ X, 0.0
    for label in np.unique(labels):
        own = labels == label
        limit, length = amounts * np.sqrt(own.sum()), np.linalg.norm(fit.coef[own])
        left = gradient[own] + limit * fit.coef[own] / (length or 1)
        worst = max(worst, np.linalg.norm(left) / limit - (length == 0))
    return worst


@pytest.mark.parametrize(
    "convert",
    [
        list,
        torch.tensor,
        lambda g: 0.5 * g - 7,
        lambda g: np.array(list("dacb"))[g],
        lambda g: pd.Categorical(np.array(list("dacb"))[g]),
        lambda g: pd.Series(g),
        lambda g: pd.Series(g, [f"x{j}" for j in range(9)])[::-1],
        lambda g: [[("a", 1), "1", 1, 2.5][k] for k in g],
        lambda g: pd.to_datetime(g, unit="D").to_numpy(),
    ],
)
def test_labels_of_any_type(data, convert):
    fit = poisson(data, groups=convert(LABELS))
    assert kkt(*data, fit, LABELS, 15.0) < 1e-6
    assert not fit.coef[LABELS == 3].any() and fit.coef[LABELS == 2].all()


@pytest.mark.parametrize(
    "amounts",
    [{1: 3, 0: 20, 2: 9}, pd.Series({2: 9, 0: 20, 1: 3}), np.array([20, 3, 9, 0])[LABELS]],
)
def test_weights_by_label_by_group_or_by_column(data, amounts):
    fit = poisson(data, l1_group=amounts)
    assert_allclose(fit.coef, poisson(data, l1_group=[20, 3, 9, 0]).coef)
    assert_allclose((fit.predict(data[0]) - data[1]) @ data[0][:, LABELS == 3], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "without groups"),
        ({"l1_group": None}, "without l1_group"),
        ({"groups": LABELS[1:]}, "8 labels, but there are 9"),
        ({"groups": 3}, "label for each"),
        ({"groups": "term"}, "must be 'terms'"),
        ({"groups": [[0, 1]] * 9}, r"groups\[0\] is \[0, 1\]"),
        ({"groups": np.where(LABELS == 1, np.nan, LABELS)}, r"groups\[2\] is missing"),
        ({"groups": {"x11": 0}}, "groups names 'x11'"),
        ({"l1_group": -1}, ">= 0"),
        ({"l1_group": {0: -1}}, r"l1_group\[0\] is -1"),
        ({"l1_group": [1, np.nan, 1, 1]}, r"l1_group\[1\] is nan"),
        ({"l1_group": [1, 2, 3]}, "there are 4 groups"),
        ({"l1_group": {7: 1}}, "not among the groups"),
        ({"l1_group": np.arange(9)}, r"l1_group\[3\] is 3, unlike"),
        ({"l1_group": [1, 2], "groups": list("bbbbbaaaa")}, "order is unclear"),
        ({"l1_group": np.ones((2, 1)), "l1": np.ones((3, 1))}, r"l1 \(3,\), l1_group \(2,\)"),
        ({"firth": True}, "[Ff]irth"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        poisson(data, **options)


@pytest.mark.parametrize("options", [{"group_ratio": 0.5}, {"group_ratio": 2, "groups": LABELS}])
def test_a_bad_group_ratio(data, options):
    with pytest.raises(ValueError, match="group_ratio is"):
        glmcore.fit_path(*data, **options)


def test_groups_of_one_are_the_lasso_and_no_penalty_is_none(data):
    lasso = glmcore.fit(*data, "poisson", l1=15.0)
    assert_allclose(poisson(data, groups="terms").coef, lasso.coef, atol=1e-8)
    plain = glmcore.fit(*data, "poisson")
    assert_allclose(poisson(data, l1_group=0).std_errors(), plain.std_errors())


def test_standardizing_is_scaling_the_columns(data, rng):
    X, y = data[0] * 10 ** rng.uniform(-6, 6, 9), data[1]
    scaled = poisson((X / X.std(axis=0), y), l1=2.0, l2=1.0)
    fit = poisson((X + 1e5 * X.std(axis=0), y), l1=2.0, l2=1.0, standardize=True)
    assert_allclose(fit.coef * X.std(axis=0), scaled.coef, atol=1e-7)


def test_bounds(data):
    X, y = data
    lower, upper = np.array([0, 0, 0, 0, 0, -1, 0.05, 0, 0]), np.array([0.2] + [1.0] * 8)
    fit, sizes = poisson(data, lower=lower, upper=upper), np.sqrt(np.bincount(LABELS))

    def objective(theta):
        eta, norms = theta[0] + X @ theta[1:], np.sqrt(np.bincount(LABELS, theta[1:] ** 2))
        return np.exp(eta).sum() - y @ eta + 15 * sizes @ norms

    bounds = [(None, None), *zip(lower, upper)]
    rival = optimize.minimize(objective, np.full(10, 0.1), bounds=bounds, tol=1e-14)
    assert objective(np.r_[fit.intercept, fit.coef]) <= rival.fun + 1e-9
    assert (fit.coef[0], fit.coef[6], fit.coef[1]) == (0.2, 0.05, 0)
    assert_allclose(fit.coef, rival.x[1:], atol=2e-2)


def test_duplicate_zero_and_constant_columns(data):
    X = np.c_[data[0], data[0][:, LABELS == 2], np.zeros(120), np.full(120, 0.1), data[0][:, 1]]
    labels = np.r_[LABELS, 4, 4, 4, 0, 0, 0]
    fit = poisson((X, data[1]), groups=labels)
    assert kkt(X, data[1], fit, labels, 15.0) < 1e-6
    assert not fit.coef[12:14].any() and fit.coef[14] == pytest.approx(fit.coef[1])


@pytest.mark.parametrize("amount", [1e-200, 1e200])
def test_extreme_penalties(data, amount):
    expected = glmcore.fit(*data, "poisson").coef * (amount < 1)
    assert_allclose(poisson(data, l1_group=amount).coef, expected, atol=1e-8)


def test_only_a_group_with_no_weight_separates_or_is_collinear(data):
    X, y = data[0], data[0][:, 1] > 0
    assert glmcore.fit(X, y, "binomial", groups=LABELS, l1_group=0.01).converged
    with pytest.warns(glmcore.SeparationWarning, match="x1"):
        glmcore.fit(X, y, "binomial", groups=LABELS, l1_group=[0, 1, 1, 1])
    with pytest.warns(glmcore.RankWarning, match="x9"):
        poisson((np.c_[X, X[:, 1]], data[1]), groups=np.r_[LABELS, 0], l1_group=[0, 1, 1, 1])


def test_the_start_does_not_matter_and_a_limit_is_reported(data):
    start = glmcore.fit(*data, "poisson")
    assert_allclose(poisson(data, start=start).coef, poisson(data).coef, rtol=1e-7)
    with pytest.warns(glmcore.ConvergenceWarning):
        poisson(data, max_iter=1)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_many_free_coefficients(rng, convert):
    X, labels = rng.normal(size=(400, 900)) * (rng.random((400, 900)) < 0.1), np.arange(900) % 150
    y = 1.0 * (rng.random(400) < special.expit(X @ rng.normal(size=900) / 4))
    path = glmcore.fit_path(convert(X), y, "binomial", groups=labels, n_penalties=6, min_ratio=0.1)
    assert max(kkt(X, y, fit, labels, t) for fit, t in zip(path, path.l1)) < 1e-5
    assert np.count_nonzero(path.coef[-1]) > 400


@pytest.mark.parametrize("ratios", [(1, 1), (0.3, 1), (0.6, 0.5), (0, 1)])
def test_a_path_is_its_fits_and_begins_at_the_largest_penalty(data, rng, ratios):
    (share, mix), factors = ratios, np.array([1, 0, 2, 0.5])
    common = {"weights": rng.integers(0, 4, 120), "offset": rng.normal(size=120) / 4}
    common |= {"standardize": True, "groups": LABELS}
    shape = {"group_ratio": share, "l1_ratio": mix, "n_penalties": 4, "min_ratio": 0.1}
    path = glmcore.fit_path(*data, "poisson", penalty_factor=factors, **common, **shape)

    def at(t):
        l1, l2 = (t * part * factors[LABELS] for part in (1 - share, (1 - mix) / (2 * mix)))
        return poisson(data, l1_group=t * share * factors, l1=l1, l2=l2, **common).coef

    assert_allclose(path.coef, [at(t) for t in path.l1], atol=1e-7)
    assert not path.coef[0, LABELS != 1].any() and at(path.l1[0] * (1 - 1e-5))[LABELS != 1].any()


def test_cross_validation_is_a_loop_over_folds(data):
    (X, y), folds, grid = data, np.arange(120) % 3, [30.0, 10.0, 3.0]
    cv = glmcore.cross_validate(X, y, "poisson", groups=LABELS, folds=folds, l1=grid)
    means = np.empty((3, 120))
    for i, k in np.ndindex(3, 3):
        fit = poisson((X[folds != k], y[folds != k]), l1_group=grid[i] * 2 / 3)
        means[i, folds == k] = fit.predict(X[folds == k])
    assert_allclose(cv.mean_deviance, 2 * special.kl_div(y, means).mean(axis=1), rtol=1e-6)


def test_an_estimated_shape(data, rng):
    y = rng.poisson(data[1] * rng.gamma(2, 0.5, 120))
    fit = glmcore.fit(data[0], y, "negative_binomial", groups=LABELS, l1_group=6.0)
    known = glmcore.fit(data[0], y, fit.family, groups=LABELS, l1_group=6.0)
    assert_allclose(fit.coef, known.coef, atol=1e-7)


def test_terms_stay_together_and_keep_all_levels(frame):
    formula = "y ~ region + noise + bs(age, df=5) + z"
    fit = glmcore.fit(formula, frame, "poisson", groups="terms", l1_group=9.0)
    zeros = {name: (fit.coef[at] == 0).mean() for name, at in fit.terms.items()}
    assert zeros["region"] == 0 and set(zeros.values()) == {0, 1}
    assert len(fit.terms["region"]) == 4
    assert fit.coef[fit.terms["region"]].sum() == pytest.approx(0, abs=1e-8)
    by_term = {"noise": 4, "bs(age,df=5)": 4}
    partly = glmcore.fit(formula, frame, "poisson", groups="terms", l1_group=by_term)
    assert [len(partly.terms[name]) for name in ("region", "noise")] == [3, 4]
    path = glmcore.fit_path(formula, frame, "poisson", groups="terms", penalty_factor={"region": 0})
    assert np.array_equal(np.flatnonzero(path.coef[0]), path[0].terms["region"])


@pytest.mark.parametrize("groups", [{"noise": "n", "z": "n"}, ["a", "n", "b", "n"]])
def test_terms_may_share_a_group(frame, groups):
    X = frame.drop(columns="y")
    fit = glmcore.fit(X, frame.y, "poisson", groups=groups, l1_group=2.0)
    plain = pd.get_dummies(X)[[n.replace("[", "_").rstrip("]") for n in fit.names]].to_numpy(float)
    labels = [0] * 4 + [1] * 4 + [2, 1]
    expected = glmcore.fit(plain, frame.y, "poisson", groups=labels, l1_group=2.0)
    assert_allclose(fit.coef, expected.coef, atol=1e-8)


def test_dask(data, frame):
    X, y = da.from_array(data[0], (50, 9)), da.from_array(data[1], 50)
    assert_allclose(poisson((X, y)).coef, poisson(data).coef, atol=1e-7)
    options = {"groups": "terms", "l1": [9.0, 3.0], "folds": "fold"}
    frame = frame.assign(fold=np.arange(300) % 2).astype({"region": "category"})
    ours, theirs = (
        glmcore.cross_validate("y ~ region + z", rows, "poisson", **options)
        for rows in (dd.from_pandas(frame, 3), frame)
    )
    assert_allclose(ours.mean_deviance, theirs.mean_deviance, rtol=1e-6)


def test_reports_and_files(frame, tmp_path):
    options = {"groups": "terms", "group_ratio": 0.8, "l1": [20.0, 5.0]}
    cv = glmcore.cross_validate("y ~ region + noise + age", frame, "poisson", **options)
    fit = cv.path[1]
    assert "l1_group = 4; l1 = 1; groups = terms" in str(fit.summary())
    assert cv.plot().get_xlabel() == cv.path.plot().get_xlabel() == "l1"
    pyplot.close("all")
    cv.save(tmp_path / "cv")
    for copy in (glmcore.load(tmp_path / "cv").path[1], pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.predict(frame), fit.predict(frame))
        assert "l1_group = 4" in str(copy.summary()) and copy.aic == pytest.approx(fit.aic)
    for report in (fit.std_errors, fit.anova):
        with pytest.raises(ValueError, match="L1"):
            report()


def test_a_refit_and_debiasing(data):
    fit = poisson(data)
    kept = fit.coef != 0
    plain = glmcore.fit(data[0][:, kept], data[1], "poisson")
    assert_allclose(fit.refit().coef[kept], plain.coef)
    assert "group" not in str(fit.refit().summary())
    lasso = glmcore.fit(*data, "poisson", l1=15.0)
    assert fit.debias(["x2"]).to_frame().equals(lasso.debias(["x2"]).to_frame())


def test_gradients_in_pytorch(data):
    def coef(X, amounts):
        return poisson(
            (X, data[1][:40]), l1_group=amounts, l1=0.5, standardize=True, tol=1e-12
        ).coef

    given = [torch.tensor(v, requires_grad=True) for v in (data[0][:40], np.array([2, 3, 1, 99.0]))]
    assert torch.autograd.gradcheck(coef, given, fast_mode=True)


def test_under_jit_with_a_gradient(data):
    def size(amounts):
        coef = poisson(data, l1_group=amounts).coef
        return (coef**2).sum()

    amounts, steps = np.array([9.0, 0.0, 15.0, 40.0]), 1e-6 * np.eye(4)
    with jax.enable_x64(True):
        compiled = jax.jit(jax.value_and_grad(size))
        (value, gradient), (invalid, _) = compiled(amounts), compiled(-amounts)
    assert value == pytest.approx(size(amounts)) and np.isnan(invalid)
    assert_allclose(
        gradient, [(size(amounts + h) - size(amounts)) / 1e-6 for h in steps], atol=1e-7
    )


def test_a_refit_measures_a_kept_categorical_from_its_reference(frame):
    found = glmcore.fit("y ~ age + region", frame, "poisson", groups="terms", l1_group=1.0).refit()
    plain = glmcore.fit("y ~ age + region", frame, "poisson")
    assert_allclose(found.coef, np.insert(plain.coef, 1, 0), atol=1e-8)
    assert not any("collinear" in note for note in found.notes)


@pytest.mark.parametrize(
    "terms",
    [
        "region * noise",
        "region + region:noise",
        "region:noise",
        "region + noise - 1",
        "age * region",
        "bs(age, df=4, include_intercept=True) * region",
        "C(region, Sum) * noise",
    ],
)
def test_a_refit_measures_kept_interactions_from_their_references(frame, terms):
    """A `RankWarning` would be an error here."""
    found = glmcore.fit(f"y ~ {terms}", frame, "poisson", groups="terms", l1_group=0.01).refit()
    plain = glmcore.fit(f"y ~ {terms}", frame, "poisson")
    assert_allclose(found.fitted_values(), plain.fitted_values(), rtol=1e-6)
    assert found.df_residual == plain.df_residual
    if terms in ("region * noise", "age * region"):
        own = [found.names.index(name) for name in plain.names]
        assert_allclose(found.coef[own], plain.coef, atol=1e-6)


def test_a_refit_keeps_the_cells_that_stand_in_for_a_dropped_main_effect(frame):
    amounts = {"region": 0.01, "noise": 1e4, "region:noise": 0.01}
    fit = glmcore.fit("y ~ region * noise", frame, "poisson", groups="terms", l1_group=amounts)
    assert not fit.coef[fit.terms["noise"]].any()
    assert_allclose(
        fit.refit().fitted_values(), frame.groupby(["region", "noise"]).y.transform("mean")
    )


@pytest.mark.parametrize("response", ["multinomial", "cox", "an empty cell"])
def test_other_refits_of_interactions(frame, rng, response):
    frame = frame.assign(k=rng.choice(list("uvw"), 300), t=rng.exponential(size=300), e=1)
    formula, family = {
        "multinomial": ("k ~ region * noise", "multinomial"),
        "cox": ("Surv(t, e) ~ region * noise", "cox"),
        "an empty cell": ("t ~ region * noise", "gaussian"),
    }[response]
    cells = 16
    if response == "an empty cell":
        frame, cells = frame[(frame.region != "c") | (frame.noise != "d")], 15
    found = glmcore.fit(formula, frame, family, groups="terms", l1_group=0.01).refit()
    estimated = {"multinomial": 2 * cells, "cox": cells - 1}.get(family, cells)
    assert found.converged and found.n_obs - found.df_residual == estimated


@pytest.mark.filterwarnings("ignore::glmcore.RankWarning")
def test_a_refit_loses_no_cell_to_contrasts_that_are_too_few(frame):
    trend = "C(region, [[-3], [-1], [1], [3]])"
    fit = glmcore.fit(f"z ~ {trend} + {trend}:noise", frame, groups="terms", l1_group=0.01)
    means = frame.groupby(["region", "noise"]).z.transform("mean")
    assert_allclose(fit.refit().fitted_values(), means, atol=1e-8)
