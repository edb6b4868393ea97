"""The analysis of deviance, of type II: each term is tested without those that contain it."""

import math
import warnings
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, compute_context, to_numpy
from ...backend.autodiff import refuse_gradient
from ...data import findings
from ...data.checks import choice
from ...solvers.penalty import Penalty
from ...tables.frames import listed
from ..errors.kinds import WHY_NO_ERRORS
from ..fitted import Fitted, Pick
from ..inference import SINGULAR, Inference, chi_squared
from ..statistics import Statistics
from ..summary import Summary, Table
from .captions import caption
from .refits import least
from .variables import source_of

_TITLES = {"lr": "likelihood-ratio", "f": "F", "wald": "Wald"}
_OF_REFITS = (
    findings.BoundaryWarning,
    findings.ConvergenceWarning,
    findings.RankWarning,
    findings.SeparationWarning,
)


class Hypothesis(NamedTuple):
    """Positions among the parameters."""

    own: frozenset[int]
    above: frozenset[int]  # those of the terms that contain this one


class Cost(NamedTuple):
    """What it costs to hold some parameters at zero: a chi-squared statistic, and its df."""

    statistic: float
    df: float


def anova(fit: Fitted, test: Any, kind: Any, clusters: Any, member: Any) -> Summary:
    test = choice(test, "test", tuple(_TITLES), lrt="lr")
    pick, notes, scale, denominator = fit._picker(member), list(fit.notes), 1.0, None
    facts = {
        "Rows": f"{pick(fit.n_obs):.0f}",
        "Residual df": f"{round(float(pick(fit.df_residual)), 2):.10g}",
    }
    if test == "wald":
        inference = fit._inference(kind, clusters)
        cost = cache(partial(_wald, inference, pick))
        denominator = fit._picked_df(inference, pick) if inference.joint_f else None
        notes += inference.notes
    else:
        _check_likelihood(fit, test, fit._kind(kind, clusters))
        cost = cache(partial(_refitted, fit, pick))
        with compute_context(fit._space):
            scale = pick(fit._pearson_dispersion if test == "f" else fit._statistics.dispersion)
        denominator = pick(fit.df_residual) if test == "f" else None
        if scale != 1:
            facts["Dispersion"] = f"{scale:.5g}"

    terms = hypotheses(fit)
    gaps = [np.subtract(cost(h.own | h.above), cost(h.above)) for h in terms.values()]
    gain, df = np.reshape(gaps, (-1, 2)).T
    with np.errstate(all="ignore"):
        statistic = np.where(df > 0, np.maximum(gain, 0) / scale, math.nan)
        p = chi_squared(statistic, df, denominator).p_value
        statistic = statistic / df if test == "f" else statistic
    if aliased := [name for name, d in zip(terms, df) if d == 0]:
        notes.append(f"there is no test of {listed(aliased)}: no column is free to add anything")
    doubts = []
    if failed := [name for name, g in zip(terms, gain) if np.isnan(g)]:
        why = "its covariance is singular" if test == "wald" else "a refit did not converge"
        other = "lr" if test == "wald" else "wald"
        doubts.append(f"there is no test of {listed(failed)}, since {why}; try test={other!r}")
    findings.emit_warnings([], doubts)
    table = Table(list(terms), {"df": df, "statistic": statistic, "p": p})
    title = f"Type II {_TITLES[test]} tests. {fit._title}"
    return Summary(title, facts, [table], notes + doubts, caption(fit._description))


def hypotheses(fit: Fitted) -> dict[str, Hypothesis]:
    """One for each term. A term contains another if it has all of its factors."""
    found, start = {}, 0
    for predictor in fit._description.predictors:
        columns, source = predictor.columns, source_of(predictor.columns)
        first = start + predictor.intercept
        products = source.encoding.positions() if source.encoding else ()
        factors = dict(zip(source.terms, map(frozenset, products)))
        own = {name: frozenset(first + j for j in at) for name, at in columns.terms.items()}
        crossed = [name for name, product in factors.items() if len(product) > 1]
        for name, at in own.items():
            above = (own[o] for o in crossed if name in factors and factors[name] < factors[o])
            found[columns.prefix + name] = Hypothesis(at, frozenset().union(*above))
        start = first + columns.width
    # Parts that share their terms are tested together.
    starts = range(0, len(fit.parameter_names), start or 1)
    return {
        name: Hypothesis(*(frozenset(fit._tested([s + j for s in starts for j in at])) for at in h))
        for name, h in found.items()
    }


def _wald(inference: Inference, pick: Pick, gone: frozenset[int]) -> Cost:
    known = ~np.isnan(pick(inference.std_errors()))
    at = np.array([j for j in sorted(gone) if known[j]], int)
    if len(at) == 0:
        return Cost(0.0, 0)
    rows = inference.space.asarray(at[:, None] == np.arange(len(known)))
    found, middle = map(pick, inference.combinations(rows))
    roots = np.sqrt(middle.diagonal())
    with np.errstate(all="ignore"):
        values, vectors = np.linalg.eigh(np.nan_to_num(middle / roots / roots[:, None]))
    if values[0] <= SINGULAR * inference.space.eps:
        return Cost(math.nan, len(at))
    return Cost(np.sum((found / roots @ vectors) ** 2 / values), len(at))


def _check_likelihood(fit: Fitted, test: str, kind: str) -> None:
    if kind != "model":
        raise ValueError(f"kind is {kind!r}, but test={test!r} trusts the model; pass test='wald'")
    if fit._statistics.has_l1:
        raise ValueError(WHY_NO_ERRORS)
    if fit._statistics.has_l2:
        raise ValueError(f"test is {test!r}, which needs an unpenalized fit; pass test='wald'")
    if not isinstance(fit._statistics, Statistics):
        raise ValueError(
            f"test is {test!r}, which refits the training rows, and a saved or pickled fit does "
            "not keep them; pass test='wald', or fit again"
        )
    refuse_gradient(fit._parts[0].coef, "the fit to test")
    with compute_context(fit._space):
        fit._statistics.optimum.check_unchanged()
        lower, upper = map(to_numpy, fit._unpenalized().bounds)
    size = len(fit.parameter_names)
    barred = ((lower > 0) | (upper < 0))[..., :size].reshape(-1, size).any(axis=0)
    if barred.any():
        name = fit.parameter_names[int(np.argmax(barred))]
        raise ValueError(f"the bounds keep {name} from zero, so it cannot be left out; widen them")


def _refitted(fit: Fitted, pick: Pick, gone: frozenset[int]) -> Cost:
    """Twice the least objective, and minus the number of free parameters: only gaps are used."""
    space, xp, size = fit._space, fit._space.xp, len(fit.parameter_names)
    with compute_context(space):
        optimum = fit._statistics.optimum
        if gone:
            mask = space.asarray(np.isin(np.arange(optimum.theta.shape[-1]), list(gone))) != 0
            setup = replace(optimum.setup, penalty=_released(fit).pin(mask), dropped=None)
            with warnings.catch_warnings():  # what matters of them is in `reached`
                for category in _OF_REFITS:
                    warnings.simplefilter("ignore", category)
                fit = fit._solved(setup)
            optimum = fit._statistics.optimum
        objective, (lower, upper) = optimum.setup.objective, fit._unpenalized().bounds
        point = objective.evaluate(optimum.theta)
        value: Array = point.loss
        if not bool(xp.all(fit.converged)):
            _, value, reached = least(objective, optimum.penalty, point)
            value = xp.where(reached, value, math.nan)
        free = xp.astype(lower < upper, space.dtype) + xp.zeros_like(optimum.theta)
        return Cost(2 * pick(value[..., 0]), -pick(free)[:size].sum())


def _released(fit: Fitted) -> Penalty:
    """A column that was collinear may not be so once others are gone, so it is set free again."""
    penalty, dropped = fit._held(fit._unpenalized()), fit._statistics.optimum.setup.dropped
    if dropped is None:
        return penalty
    xp, (lower, upper) = fit._space.xp, penalty.bounds
    lower, upper = xp.where(dropped, -math.inf, lower), xp.where(dropped, math.inf, upper)
    return replace(penalty, lower=lower, upper=upper)
