"""The Cox model on every backend against R, and its derivatives against autodiff."""

import numpy as np
import pytest

import glmcore
from glmcore.backend import Space, to_numpy
from glmcore.data.survival import Spells
from glmcore.models.cox.loss import PartialLikelihood
from glmcore.operators.dense import Dense
from glmcore.operators.rows import Chunk

from . import stress_cox, tolerances
from .autodiff import Torch
from .grid import is_main
from .matrices import DENSE
from .references.cox import COLUMNS, FITS, LAMBDAS, PATHS, data, stored
from .tolerances import relative_error

FRAME = data("simulated")
X, ROWS = FRAME[COLUMNS].to_numpy(), slice(1, 5)
each_rule = pytest.mark.parametrize("ties", ["efron", "breslow"])


def skip_unless_quick(request, place, kind, on_jax=False):
    """JAX compiles for seconds a model, so by default it runs only one."""
    target = place.target
    is_quick = is_main(target) or target.is_stand_in
    if target.library == "jax":
        is_quick = on_jax and kind is DENSE and target.dtype == "float64"
    if not is_quick and not request.config.getoption("full", False):
        pytest.skip("runs with --full")


def as_matrix(place, kind, values):
    with place.current():
        return kind.build(place(values), place.xp)


def test_a_fit_agrees_with_coxph(request, place, kind, within):
    skip_unless_quick(request, place, kind, on_jax=True)
    expected = stored()["fits"]["everything"]["efron"]
    stop, event, start, w, o = (place(FRAME[k]) for k in ("stop", "event", "start", "w", "o"))
    y = glmcore.Survival(stop, event, start, FRAME.g)
    fit = glmcore.fit(as_matrix(place, kind, X), y, "cox", weights=w, offset=o)
    new = {"strata": FRAME.g[ROWS], "offset": FRAME.o[ROWS]}
    found = {
        "coef": fit.coef,
        "model": fit.std_errors(),
        "hc0": fit.std_errors("hc0"),
        "cluster": fit.std_errors("cluster", FRAME.id),
        "aic": fit.aic,
        "concordance": fit.concordance(),
        "martingale": fit.residuals()[:12],
        "survival": fit.predict_survival(as_matrix(place, kind, X[ROWS]), expected["times"], **new),
    }
    assert fit.converged
    for name, value in found.items():
        place.assert_holds(value, name)
        error = relative_error(to_numpy(value), expected[name])
        within(name, error, tolerances.optimum(place.target.dtype))


def test_cross_validation_agrees_with_glmnet(request, place, kind, within):
    skip_unless_quick(request, place, kind)
    found, expected = validated("net", lambda A: as_matrix(place, kind, A), place)
    for name, value in found.items():
        place.assert_holds(value, name)
        error = relative_error(to_numpy(value), expected[name])
        within(name, error, tolerances.PROMISED[place.target.dtype])


def test_risks_beyond_the_range_of_exp(request, place, within):
    """A row with a huge offset is alone in its stratum; another has all of the first risk set."""
    skip_unless_quick(request, place, DENSE)
    offset, event = np.r_[np.zeros(len(X)), 3000, -3000], np.r_[FRAME.event, 1, 1]
    y = glmcore.Survival(np.r_[FRAME.stop, 0.5, 1e6], place(event))
    fit = glmcore.fit(place(np.r_[X, X[:2]]), y, "cox", offset=place(offset))
    expected = stored()["fits"]["tied"]["efron"]
    assert fit.converged
    for name, value in {"coef": fit.coef, "model": fit.std_errors()}.items():
        error = relative_error(to_numpy(value), expected[name])
        within(name, error, tolerances.PROMISED[place.target.dtype])


@each_rule
@pytest.mark.parametrize("name", FITS)
def test_formulas_agree_with_coxph(name, ties, within):
    (source, formula, weights, clusters), expected = FITS[name], stored()["fits"][name][ties]
    frame = data(source)
    fit = glmcore.fit(formula, frame, glmcore.Cox(ties), weights=weights, missing="drop")
    null = fit.log_likelihood - (fit.null_deviance - fit.deviance) / 2
    found = {
        "coef": fit.coef,
        "model": fit.std_errors(),
        "hc0": fit.std_errors("hc0"),
        "cluster": fit.std_errors("cluster", clusters),
        "loglik": [null, fit.log_likelihood],
        "aic": fit.aic,
        "bic": fit.bic,
        "concordance": fit.concordance(),
        "martingale": fit.residuals()[:12],
        "deviance": fit.residuals("deviance")[:12],
    }
    if "survival" in expected:
        found["survival"] = fit.predict_survival(frame[ROWS], expected["times"])
    for what, value in found.items():
        within(what, relative_error(value, expected[what]), 1e-6)
    if "steps" in expected:
        steps = fit.baseline_hazard().to_frame()
        steps = steps.iloc[np.round(np.linspace(1, len(steps), 10)).astype(int) - 1]
        within("time", relative_error(steps.time, expected["steps"]["time"]), 1e-10)
        within("basehaz", relative_error(steps.cumulative, expected["steps"]["hazard"]), 1e-6)


def validated(name, matrix=np.asarray, vector=np.asarray):
    """glmnet's lambda is a penalty for each unit of weight."""
    source, columns, named, weights, alpha, standardize = PATHS[name]
    frame, expected = data(source), stored()["paths"][name]
    w = np.ones(len(frame)) if weights is None else frame[weights].to_numpy()
    y = glmcore.Survival(event=vector(frame.event), **{k: frame[v] for k, v in named.items()})
    given = matrix(frame[columns].to_numpy()), y, glmcore.Cox("breslow")
    options = {"weights": w, "l1_ratio": alpha, "standardize": standardize}
    grid, folds = alpha * w.sum() * np.array(LAMBDAS), np.arange(1, len(w) + 1) % 4
    cv = glmcore.cross_validate(*given, l1=grid, folds=folds, **options)
    largest = glmcore.fit_path(*given, n_penalties=1, **options).l1
    found = {"coef": cv.path.coef, "mean": cv.mean_deviance, "error": cv.std_error}
    return found | {"largest": largest}, expected | {
        "largest": [alpha * w.sum() * expected["largest"]]
    }


@pytest.mark.parametrize("name", PATHS)
def test_paths_agree_with_glmnet(name, within):
    found, expected = validated(name)
    for what, value in expected.items():
        within(what, relative_error(found[what], value), 1e-6)
    assert np.array_equal(found["coef"] == 0, np.array(expected["coef"]) == 0)


def by_definition(torch, eta, spells, weights, ties):
    """Minus the log partial likelihood, one risk set at a time."""
    start, stop, event, stratum = spells
    loss = -(torch.tensor(weights * event) @ eta)
    for s, t in {*zip(stratum[event], stop[event])}:
        here = (stratum == s) & (start < t) & (t <= stop)
        dead = here & event & (stop == t)
        m = dead.sum() if ties == "efron" else 1
        for k in range(m):
            shares = torch.tensor((weights * (1 - k / m * dead))[here])
            loss = loss + weights[dead].sum() / m * torch.logsumexp(eta[here] + shares.log(), 0)
    return loss


@each_rule
@pytest.mark.parametrize("spread", [1, 30, 3000])
@np.errstate(divide="ignore", invalid="ignore")  # as in a fit
def test_derivatives_match_autodiff(ties, spread, within):
    calculus, rng, frame = Torch(), np.random.default_rng(0), FRAME[:40]
    times = (frame[k].to_numpy() for k in ("start", "stop"))
    spells = Spells(*times, frame.event.to_numpy() == 1, np.arange(40) % 2)
    w, eta = frame.w.to_numpy(), spread * np.round(rng.normal(size=40)) + rng.normal(size=40)
    chunk = Chunk((Dense(np.eye(40), Space()),), 1.0 * spells.event, w, spells=spells)
    terms = PartialLikelihood(chunk, glmcore.Cox(ties)).evaluate(chunk.y, [eta])

    def loss(_, eta):
        return by_definition(calculus.torch, eta, spells, w, ties)

    gradient, hessian = calculus.gradient_and_hessian(loss, eta)
    value = float(loss(None, calculus.torch.tensor(eta)))
    tolerance = tolerances.rounding(condition=spread)
    within("gradient", relative_error(w * terms.gradient[0], gradient), tolerance)
    within("Gram matrix", relative_error(terms.hessian.gram(chunk), hessian), tolerance)
    within("products", relative_error(w * terms.hessian.times([np.eye(40)])[0], hessian), tolerance)
    assert np.all(w * terms.hessian[0][0] >= hessian.diagonal() - tolerance)
    at_risk = PartialLikelihood(chunk, glmcore.Cox(ties)).weights
    within("loss", relative_error(at_risk @ terms.loss, value), tolerance)


def test_random_problems():
    hard = 104, 361, 806, 1089, 1211, 2050, 2460, 2503
    outcomes = [stress_cox.run(seed) for seed in (*range(25), *hard)]
    good = {"converged", "no optimum exists, and the fit says so"}
    assert {outcome for outcome, _ in outcomes} == good, outcomes
