"""The Cox model: hard cases, bad input, and what a result offers. R is in conformance/."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glmcore
from glmcore import Cox, ModelWarning, RankWarning, SeparationWarning, Survival, fit
from glmcore.models.cox import centring

N = 150
rng = np.random.default_rng(3)
X = rng.normal(size=(N, 3))
EXACT = rng.exponential(10 * np.exp(-X @ [0.8, -0.5, 0]))
TIME, EVENT, GROUP = np.ceil(EXACT), rng.random(N) < 0.7, rng.choice(["n", "s", "w"], N)
START, LEVEL = np.floor(EXACT * rng.random(N) ** 2), rng.choice(["p", "q", "r"], N)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(t=TIME, e=EVENT, s=START, g=GROUP, k=LEVEL)
Y, FULL = Survival(TIME, EVENT), Survival(TIME, EVENT, START, GROUP)
FORMULA = "Surv(s, t, e) ~ a + b + c + strata(g)"
each_rule = pytest.mark.parametrize("family", [Cox("efron"), Cox("breslow")], ids=str)


def close(a, b, tol=1e-6):
    np.testing.assert_allclose(a, b, rtol=tol, atol=tol / 100)


def rows(y, index):
    return Survival(*(None if v is None else v[index] for v in vars(y).values()))


def breslow(eta, y, live):
    """The log partial likelihood and its slope in eta, from the whole risk-set matrix."""
    at_risk = (y.start < y.time[:, None]) & (y.time[:, None] <= y.time) & live
    risks = ((at_risk & (y.strata == y.strata[:, None])) * np.exp(eta))[dead := y.event & live]
    totals = risks.sum(axis=1)
    return eta[dead].sum() - np.log(totals).sum(), dead - (1 / totals) @ risks


# Hard cases.


@each_rule
def test_frequencies_are_repeated_rows(family):
    counts = np.arange(N) % 4
    index = np.repeat(np.arange(N), counts)
    a, b = fit(X, FULL, family, freq_weights=counts), fit(X[index], rows(FULL, index), family)
    for name in ("coef", "log_likelihood", "deviance", "n_obs", "n_events", "bic"):
        close(getattr(a, name), getattr(b, name))
    close(a.std_errors("hc0"), b.std_errors("hc0"))
    close(a.std_errors("cluster", LEVEL), b.std_errors("cluster", LEVEL[index]))
    close(a.concordance(), b.concordance())
    close(a.baseline_hazard().cumulative, b.baseline_hazard().cumulative)
    folds, grid = np.arange(N) % 3, {"l1": [20, 5, 1], "standardize": True}
    a = glmcore.cross_validate(X, FULL, family, freq_weights=counts, folds=folds, **grid)
    b = glmcore.cross_validate(X[index], rows(FULL, index), family, folds=folds[index], **grid)
    close(a.mean_deviance, b.mean_deviance)


@each_rule
def test_splitting_a_row_in_time_changes_nothing(family):
    cut = (START + TIME) / 2
    y = Survival(
        np.r_[cut, TIME], np.r_[EVENT & False, EVENT], np.r_[START, cut], np.tile(GROUP, 2)
    )
    whole, split = fit(X, FULL, family), fit(np.r_[X, X], y, family)
    close(split.coef, whole.coef)
    close(split.std_errors("cluster", np.tile(np.arange(N), 2)), whole.std_errors("hc0"))
    close(split.concordance(), whole.concordance())


@pytest.mark.parametrize("size", [40, 3000])
def test_a_heavy_row_that_has_left_or_not_entered_hides_nothing(size):
    """Its risk is exp(size) times the others', so a sum from which it was subtracted is noise."""
    y = Survival(np.r_[TIME, 4.5], np.r_[EVENT, 1], np.r_[START, 4.25], np.r_[GROUP, ["s"]])
    found = fit(np.r_[X, X[:1]], y, "cox", offset=np.r_[np.zeros(N), size])
    plain = fit(X, FULL, "cox")
    close(found.coef, plain.coef)
    close(found.std_errors("hc0"), plain.std_errors("hc0"))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("far", [3e3, 1e8])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_far_row_that_is_fitted_perfectly_changes_nothing(kind, far, is_first):
    y = Survival(np.r_[TIME, 0.5 if is_first else 9], np.r_[EVENT, is_first])
    found = fit(kind(np.r_[X, [[far if is_first else -far, 0, 0]]]), y, "cox")
    plain = fit(X, Y, "cox")
    assert found.converged
    close(found.coef, plain.coef)
    close(found.std_errors(), plain.std_errors())


def test_errors_that_rounding_has_spoilt_are_doubted():
    y = Survival(np.r_[TIME, 0.25, 0.5], np.r_[EVENT, 1, 1])
    found = fit(np.r_[X, [[3e7, 0, 0], [3e7, 1, 0]]], y, "cox")
    with pytest.warns(ModelWarning, match="spoilt the standard errors of 'x0'"):
        found.std_errors()


@pytest.fixture(params=["copied", "by products"])
def route(request, monkeypatch):
    if request.param == "by products":
        monkeypatch.setattr(centring, "MOST_COPIED", 0)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_units_and_origins_do_not_matter(route, kind):
    scales, origins = np.array([1e3, 1e-6, 1e6]), np.c_[1.7e9 + 1e8 * (GROUP == "s"), 0 * X[:, 1:]]
    A = X * scales + origins
    found, plain = fit(kind(A), FULL, "cox"), fit(X, FULL, "cox")
    close(found.coef * scales, plain.coef)
    close(found.std_errors("hc0") * scales, plain.std_errors("hc0"))
    close(*(f.predict_survival(M, strata=GROUP) for f, M in ((found, A), (plain, X))))
    with pytest.warns(ModelWarning, match="overflows or underflows; centre"):
        found.baseline_hazard()


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "column", [np.full(N, 0.1), 0.1 + 1e9 * (GROUP == "n"), X[:, 0] + 1e9 * (GROUP == "n")]
)
def test_what_is_constant_within_strata_is_collinear(route, kind, column):
    with pytest.warns(RankWarning, match="coefficient 0: x3.*within each stratum"):
        found = fit(kind(np.c_[X, column]), FULL, "cox")
    close(found.coef, [*fit(X, FULL, "cox").coef, 0])
    assert found.converged and np.isnan(found.std_errors()[3])


def test_a_function_of_time_is_collinear():
    row, stop = np.nonzero(np.arange(1, 9) <= TIME[:, None])
    y = Survival(stop + 1, EVENT[row] & (TIME[row] == stop + 1), stop)
    with pytest.warns(RankWarning, match="coefficient 0: x0"):
        found = fit(np.c_[np.log1p(stop), X[row]], y, "cox")
    close(found.coef[1:], fit(X, Survival(TIME, EVENT & (TIME <= 8)), "cox").coef)


def test_a_row_outside_the_span_of_collinear_columns_is_doubted():
    A = np.c_[X, 5 - X[:, 0]]
    with pytest.warns(RankWarning):
        found = fit(A, Y, "cox")
    close(found.predict_survival(A), fit(X, Y, "cox").predict_survival(X))
    with pytest.warns(ModelWarning, match="not estimable"):
        found.predict_survival(A + [0, 0, 0, 1])


@pytest.mark.parametrize(
    "column", [np.argmin(EXACT + 1e9 * ~EVENT) == np.arange(N), ~EVENT & (X[:, 0] > 0), -EXACT]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_coefficient_that_runs_to_infinity_is_named(column, dtype):
    A, y = np.c_[X, column].astype(dtype), Survival(EXACT, EVENT)
    with pytest.warns(SeparationWarning, match="separated by .*x3"):
        assert not fit(A, y, "cox").converged
    with pytest.warns(SeparationWarning, match="x3"):
        path = glmcore.fit_path(A, y, "cox", l1=[5, 1], penalty_factor=[1, 1, 1, 0])
    assert not path.converged.any()
    assert fit(A, y, "cox", l2=0.1).converged


def test_a_runaway_among_many_sparse_columns_is_named():
    n, random = 3000, np.random.default_rng(0)
    time, levels = random.exponential(size=n), random.integers(1, 101, n)
    levels[time.argmin()] = 101
    A = sparse.csr_array((np.ones(n), (np.arange(n), levels)))[:, 2:]
    with pytest.warns(SeparationWarning, match="separated by x99:"):
        assert not fit(A, Survival(time, np.ones(n)), "cox").converged


def test_a_level_without_events_is_named():
    frame = FRAME.assign(e=EVENT & (LEVEL != "p"))
    with pytest.warns(SeparationWarning, match=r"separated by k\[p\]:"):
        fit("Surv(t, e) ~ a + k", frame, "cox")


def test_the_limit_and_the_start():
    with pytest.warns(glmcore.ConvergenceWarning, match="raise max_iter"):
        fit(X, FULL, "cox", max_iter=1)
    seen, plain = [], fit(X, FULL, "cox")
    warm = fit(X, FULL, "cox", l1=20, start=plain, callback=seen.append)
    close(warm.coef, fit(X, FULL, "cox", l1=20, start=[500.0, 0, 0]).coef)
    close(seen[-1].coef, warm.coef)
    close(warm.refit().coef, np.insert(fit(X[:, ::2], FULL, "cox").coef, 1, 0))


def test_times_that_differ_by_rounding_are_tied():
    found = fit(X, Survival((2048 + X[:, 2] + TIME / 365) - (2048 + X[:, 2]), EVENT), "cox")
    close(found.coef, fit(X, Y, "cox").coef)
    assert "differ only by rounding" in found.notes[0]
    single = fit(X.astype(np.float32), Survival(1.7e9 + TIME / 8, EVENT), "cox")
    close(single.coef, found.coef, 1e-4)


def test_memory_is_linear():
    n, random = 40_000, np.random.default_rng(0)
    A, time = random.normal(size=(n, 2)), random.exponential(size=n)
    y = Survival(time, np.ones(n), time * random.random(n))
    tracemalloc.start()
    found = fit(A, y, "cox")
    found.summary("hc0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n and abs(found.concordance() - 0.5) < 0.01


# Penalties, batches and cross-validation.


def test_groups_and_bounds_meet_their_conditions():
    def slope(found):
        return breslow(X @ found.coef, FULL, np.ones(N, bool))[1] @ X

    found = fit(X, FULL, Cox("breslow"), groups=[0, 0, 1], l1_group={0: 12, 1: 30})
    close(slope(found)[:2], 12 * np.sqrt(2) * found.coef[:2] / np.linalg.norm(found.coef))
    assert found.coef[2] == 0 and abs(slope(found)[2]) < 30
    found = fit(X, FULL, Cox("breslow"), lower=0, upper={"x0": 0.3}, l2=2)
    assert [*found.coef[:2]] == [0.3, 0] and slope(found)[0] > 1.2 and slope(found)[1] < 0


def test_the_largest_penalty_is_exact():
    options = {"weights": 1 + np.arange(N) % 3, "offset": X[:, 2], "penalty_factor": [0, 1, 2]}
    path = glmcore.fit_path(X, FULL, "cox", n_penalties=2, min_ratio=1 - 1e-5, **options)
    assert [np.count_nonzero(coef) for coef in path.coef] == [1, 2]


@pytest.mark.parametrize("strata", [GROUP, np.arange(N) // 2])
def test_a_wide_sparse_path_is_optimal(strata):
    A = sparse.hstack([X, sparse.random_array((N, 600), density=0.05, rng=0)], format="csr")
    y = Survival(TIME, EVENT, 0 * START, strata)
    path = glmcore.fit_path(A, y, Cox("breslow"), n_penalties=6, min_ratio=0.02)
    for l1, coef in zip(path.l1, path.coef):
        slope = breslow(A @ coef, y, np.ones(N, bool))[1] @ A / l1
        assert abs(slope).max() < 1 + 1e-5
        close(slope[coef != 0], np.sign(coef[coef != 0]), 1e-5)


@pytest.mark.parametrize("folds", [np.arange(N) % 3, EVENT * (1 + np.arange(N) % 2)])
def test_cross_validation_scores_what_a_fold_adds(folds):
    grid, family = np.array([15.0, 2.0]), Cox("breslow")
    cv = glmcore.cross_validate(X, FULL, family, l1=grid, folds=folds)

    def deviance(coef, live):
        tied = pd.Series([*zip(GROUP, TIME)])[EVENT & live].value_counts()
        return -2 * (tied @ np.log(tied) + breslow(X @ coef, FULL, live)[0])

    total = np.zeros(2)
    for train in (folds != k for k in range(3)):
        path = glmcore.fit_path(X[train], rows(FULL, train), family, l1=grid * train.mean())
        total += [deviance(coef, folds >= 0) - deviance(coef, train) for coef in path.coef]
    close(cv.mean_deviance, total / EVENT.sum())


def test_a_batch_is_its_members(route):
    weights, A = rng.integers(3, size=(2, N)), np.stack([X, X**2])
    for M, w in ((X, weights), (A, weights[0])):
        batch = fit(M, FULL, "cox", weights=w, l2=np.array([0.0, 3.0])[:, None, None])
        own, w = (M[1], w) if M.ndim == 3 else (M, w[1])
        one = fit(own, FULL, "cox", weights=w, l2=3)
        close(batch.coef[1, 1], one.coef)
        close(batch.std_errors("hc0")[1, 1], one.std_errors("hc0"))
        close(batch.concordance()[1, 1], one.concordance())
        close(
            *(f.predict_survival(X, [3], strata="s")[at] for f, at in ((batch, (1, 1)), (one, ())))
        )
        assert "Events" in str(batch.summary(member=(1, 1)))


# Frames, reports and files.


def test_every_way_to_name_the_response():
    expected, frame = fit(X, FULL, "cox").coef, FRAME.drop(columns="k")
    for given, y in [
        (FORMULA, FRAME),
        ("Surv(time=s, time2=t, event=e) ~ . - g + strata(g) - 1", frame),
        ("Surv(start=s, time=t, event=e == 1) ~ a + b + c + strata(g == 'n', g == 's')", frame),
        (frame, Survival("t", "e", "s", "g")),
        (frame[["a", "b", "c"]], Survival(frame.t, frame.e, frame.s, frame.g.astype("category"))),
        (X.tolist(), Survival(TIME[:, None], EVENT.tolist(), START, GROUP.tolist())),
    ]:
        close(fit(given, y, "cox").coef, expected)
    assert fit("Surv(t, e) ~ k - 1", FRAME, "cox").names == ("k[q]", "k[r]")


def test_incomplete_rows_are_dropped_on_request():
    frame = FRAME.copy()
    frame.loc[0, "t"], frame.loc[1, "g"], frame.loc[2, "a"] = np.nan, None, np.nan
    expected = fit(FORMULA, FRAME[3:], "cox")
    y = Survival(frame.t, frame.e, frame.s, frame.g)
    for given in ((FORMULA, frame), (frame[["a", "b", "c"]], y)):
        found = fit(*given, "cox", missing="drop")
        close(found.std_errors("cluster", LEVEL), expected.std_errors("cluster", "k"))
        with pytest.raises(ValueError, match="missing in row .*missing='drop'"):
            fit(*given, "cox")


def test_concordance_of_new_rows():
    found, new = fit(FORMULA, FRAME[:100], "cox"), FRAME[100:].assign(w=rng.uniform(1, 2, 50))
    new = new.assign(a=new.a.round(), b=0.0, c=0.0)
    t, s, e, g, w = (new[name].to_numpy() for name in "tsegw")
    outlasts = (s < t[:, None]) & ((t > t[:, None]) | ((t == t[:, None]) & ~e))
    pairs = outlasts * (g == g[:, None]) * (w * e)[:, None] * w
    eta = found.predict(new)
    expected = np.sum(pairs * (1 + np.sign(eta[:, None] - eta))) / 2 / pairs.sum()
    close(found.concordance(new, weights="w"), expected)
    close(
        found.concordance(new[["a", "b", "c"]].to_numpy(), Survival(t, e, s, g), weights=w),
        expected,
    )
    assert np.isnan(found.concordance(new.assign(e=0)))


def test_tests_of_terms():
    full, reduced = (fit(f"Surv(t, e) ~ {terms}", FRAME, "cox") for terms in ("a + k", "a"))
    statistic = 2 * (full.log_likelihood - reduced.log_likelihood)
    close(full.lr_test(reduced)[:2], [statistic, 2])
    close(full.anova().to_frame().loc["k", ["statistic", "df"]].to_numpy(), [statistic, 2])
    close(full.anova("wald", "hc0").to_frame().statistic["k"], full.wald_test("k", kind="hc0")[0])
    close(full.summary(exponentiate=True).to_frame().ratio[[*full.names]], full.hazard_ratios)
    low = full.conf_int(method="profile")[0, 0]
    held = fit("Surv(t, e) ~ k", FRAME, "cox", offset=low * FRAME.a)
    close(full.lr_test(held).p_value, 0.05, 1e-4)
    crossed = fit("Surv(t, e) ~ a * k", FRAME, "cox")
    difference = crossed.contrasts("k").to_frame().difference["q - p"]
    close(difference, crossed.coef[1] + crossed.coef[3] * FRAME.a.mean())
    for other in ("Surv(t, e) ~ a + strata(g)", "Surv(s, t, e) ~ a", "Surv(t + c * c, e) ~ a"):
        with pytest.raises(ValueError, match="same times, weights and strata"):
            full.lr_test(fit(other, FRAME, "cox"))


def test_a_far_row_does_not_hide_that_fits_are_nested():
    A, y = np.r_[X, [[-1e8, 0, 0]]], Survival(np.r_[TIME, 9], np.r_[EVENT, 0])
    full, reduced = fit(A, y, "cox"), fit(A[:, 1:], y, "cox")
    close(full.lr_test(reduced).statistic, reduced.deviance - full.deviance)


def test_chosen_errors_of_a_wide_fit(monkeypatch):
    expected = fit("Surv(s, t, e) ~ a + k + strata(g)", FRAME, "cox")
    errors = expected.std_errors(terms="a")
    monkeypatch.setattr(glmcore.results.optimum, "GRAM_LIMIT", 2)
    found = fit("Surv(s, t, e) ~ a + k + strata(g)", FRAME, "cox")
    close(found.std_errors(terms="a"), errors)
    assert found.df_residual == N - 3


def test_a_response_that_is_left_in_the_frame_is_doubted():
    with pytest.warns(ModelWarning, match="column 't' of X is y itself"):
        fit(FRAME[["a", "t"]], Survival(FRAME.t, FRAME.e), "cox", l2=1)


def test_a_saved_fit_still_gives_curves(tmp_path):
    formula = "Surv(s, t, e) ~ a + k + strata(g, c > 0)"
    found = fit(formula, FRAME, "cox")
    found.save(tmp_path / "fit.json")
    for loaded in (glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(found))):
        assert np.array_equal(loaded.predict_survival(FRAME), found.predict_survival(FRAME))
        assert str(loaded.summary()) == str(found.summary())
        assert loaded.baseline_hazard().to_frame().equals(found.baseline_hazard().to_frame())
        assert loaded.concordance(FRAME) == found.concordance()
        with pytest.raises(ValueError, match="needs the training rows"):
            loaded.std_errors("hc0")
    own = found.predict_survival(FRAME[:1], strata=(GROUP[0], bool(X[0, 2] > 0)))
    assert np.array_equal(own, found.predict_survival(FRAME[:1]))
    cv = glmcore.cross_validate(formula, FRAME, "cox", l1=[9, 3], groups="terms")
    cv.save(tmp_path / "cv.json")
    close(*(v.best.predict_survival(FRAME, 5) for v in (glmcore.load(tmp_path / "cv.json"), cv)))


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    found, cv = fit(FORMULA, FRAME, "cox"), glmcore.cross_validate(X, Y, "cox", l1=[9, 3])
    line = found.plot_survival(FRAME[:2]).lines[1]
    close(line.get_ydata(), found.predict_survival(FRAME[1:2], line.get_xdata())[0])
    assert line.get_label() == f"row 1, stratum {GROUP[1]}"
    assert all(ax.has_data() for ax in (found.plot_coefficients(), cv.plot(), cv.path.plot()))
    pyplot.close("all")


def test_an_overwritten_x_is_noticed():
    found = fit(A := X.copy(), Y, "cox")
    A[:, 0] = 0
    with pytest.raises(RuntimeError, match="X has changed"):
        found.baseline_hazard()


# Bad input.


def with_value(values, value):
    return np.r_[values[:7], [value], values[8:]]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Survival(TIME, 0 * EVENT), {}, "no events: every row is censored"),
        (Y, {"weights": ~EVENT}, "no events: .* weight zero"),
        (Survival(TIME, EVENT + 1), {}, r"event\[\d+\] is 2.*event == 2"),
        (Survival(TIME, np.arange(N) % 3), {}, r"event\[2\] is 2.*0, 1, 2; pass event == k"),
        (Survival(EVENT, TIME), {}, "not swapped"),
        (Survival(TIME, FRAME.g), {}, "event holds labels.*status == 'dead'"),
        (Survival(TIME, None), {}, "event is None"),
        (Survival(TIME, EVENT, with_value(START, 999)), {}, r"time\[7\] .* start\[7\] is 999"),
        (Survival(TIME, EVENT, TIME), {}, "must stop after it starts"),
        (Survival(with_value(TIME, np.inf), EVENT), {}, r"time\[7\] is inf"),
        (Survival(TIME.astype("m8[D]"), EVENT), {}, "dates or durations"),
        (Survival(TIME[1:], EVENT), {}, r"time has shape \(149,\), but X has 150 rows"),
        (Survival(TIME, EVENT, strata=GROUP[1:]), {}, r"strata has shape \(149,\)"),
        (Survival(TIME, EVENT, strata=[None, *GROUP[1:]]), {}, r"strata\[0\] is missing"),
        (Survival("t", "e"), {}, "no data frame with such a column"),
        (np.c_[TIME, EVENT], {}, r"pass glmcore.Survival\(time, event\)"),
        (Y, {"family": "poisson"}, "y is a Survival.*family='cox'"),
        (Y, {"link": "log"}, "no choice of link"),
        (Y, {"exposure": TIME}, "exposure is given, but does not apply"),
        (Y, {"success": 1}, "success is given, but does not apply"),
        (Y, {"dispersion": 1}, "dispersion is given, but does not apply"),
        (Y, {"firth": True}, "firth is True"),
        (Y, {"intercept": "no"}, "intercept is 'no'"),
        (Y, {"freq_weights": TIME / 3}, r"freq_weights\[\d+\] .* whole number"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, y, **{"family": "cox"} | options)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("t ~ a", "cox", "goes with family='cox'"),
        ("Surv(t, e) ~ a", "gaussian", "goes with family='cox'"),
        ("t ~ a + strata(g)", "gaussian", r"goes with a response Surv"),
        ("Surv(t) ~ a", "cox", r"must be Surv\(time, event\)"),
        ("Surv(t, e, type='left') ~ a", "cox", "only right censoring"),
        ("Surv(t, e) ~ a + cluster(g)", "cox", "clusters='g'"),
        ("Surv(t, e) ~ strata(g)", "cox", "add a term"),
        ("Surv(t, s) ~ a", "cox", r"s\[\d+\] is \d+, but must be 1 for an event"),
        ("Surv(t, s, e) ~ a", "cox", "not swapped"),
    ],
)
def test_bad_formulas(formula, family, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, FRAME, family)


def test_bad_new_rows():
    found, new = fit(FORMULA, FRAME, "cox"), FRAME[:2].assign(g=["n", "east"])
    with pytest.raises(ValueError, match="row 1 is in the unseen stratum 'east'"):
        found.predict_survival(new)
    assert np.isnan(found.predict_survival(new, 3, unseen="nan")[:, 0]).tolist() == [False, True]
    assert found.predict_survival(new[:0], [1, 2]).shape == (0, 2)
    with pytest.raises(ValueError, match="pass strata"):
        fit(X, FULL, "cox").predict_survival(X)
    with pytest.raises(ValueError, match="fitted without"):
        fit(X, Y, "cox").predict_survival(X, strata=GROUP)
    with pytest.raises(ValueError, match="does not know how to find it"):
        fit(X, Y, "cox").concordance(X)
    with pytest.warns(ModelWarning, match="fitted with an offset"):
        fit(X, Y, "cox", offset=X[:, 0]).predict_survival(X)
    with pytest.raises(ValueError, match="must be 'efron' or 'breslow'"):
        Cox("exact")


def test_dask_and_gradients_are_refused():
    array, torch = pytest.importorskip("dask.array"), pytest.importorskip("torch")
    with pytest.raises(NotImplementedError, match="does not run on Dask"):
        fit(array.from_array(X), Y, "cox")
    with pytest.raises(NotImplementedError, match="no gradient"):
        fit(A := torch.tensor(X, requires_grad=True), Y, "cox")
    found = fit(X, Y, "cox")
    found.predict(A).sum().backward()
    close(A.grad[0], found.coef)


def test_a_formula_reads_a_status_of_one_and_two_as_r_does(tmp_path):
    coded, plain = FRAME.assign(e=EVENT + 1), fit(FORMULA, FRAME, "cox")
    found = fit(FORMULA, coded, "cox")
    close(found.coef, plain.coef)
    assert "2 is an event" in found.notes[0] and "2 is an event" in str(found.summary())
    found.save(tmp_path / "fit.npz")
    for same in (found, glmcore.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(found))):
        close(same.concordance(coded[EVENT]), plain.concordance(FRAME[EVENT]))
        close(same.concordance(FRAME, FULL), plain.concordance())
        with pytest.raises(ValueError, match="must be 2 for an event or 1 for a censored"):
            same.concordance(FRAME)
    with pytest.raises(ValueError, match="pass e == 2"):
        fit(coded[["a", "t", "e"]], Survival("t", "e"), "cox")


@pytest.mark.parametrize("size", [1.0, 3e6])
@pytest.mark.parametrize("bound", [60.0, 2000.0])
def test_a_loss_that_falls_all_the_way_to_a_bound_ends_on_it(size, bound):
    """The marked rows are censored, so the less risk they have, the better."""
    marked = np.flatnonzero(~EVENT)[:2]
    wide, rest = np.c_[X, size * (np.arange(N)[:, None] == marked) * [1, -1]], np.ones(N, bool)
    rest[marked] = False
    limits = {"lower": [-np.inf] * 3 + [-bound] * 2, "upper": [np.inf] * 3 + [bound] * 2}
    path = glmcore.fit_path(wide, Y, "cox", l1=[2.0], penalty_factor=[1, 1, 1, 0, 0], **limits)
    for l1, found in ((0, fit(wide, Y, "cox", **limits)), (2, path[0])):
        assert found.converged and found.coef[3:].tolist() == [-bound, bound]
        close(found.coef[:3], fit(X[rest], rows(Y, rest), "cox", l1=l1).coef, 1e-5)


def test_weights_by_label_are_refused_with_a_remedy():
    with pytest.raises(ValueError, match="weights is a dict.*one number a row"):
        fit(X, Y, "cox", weights={True: 2, False: 1})
