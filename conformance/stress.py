"""Fit seeded random problems at default settings, and judge each answer independently.

Run ``python -m conformance.stress --count 5000``. It fails if any fit crashes or claims
convergence falsely, or if fewer than 99.8% of those with an optimum converge. Problems with
lopsided groups are counted apart, and 90% of them must converge.
"""

import argparse
import collections
import contextlib
import importlib
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import glmcore

from .stress_cases import draw
from .stress_judge import Geometry

# What the judge allows a converged fit: twenty times the default tol, since under L1 the
# certificate's own scale may be up to ten times the cosine's.
ALLOWED = {"float64": 2e-7, "float32": 2e-4}
# The sum of a gradient entry's own terms is less than the product of norms, often by ten or more.
ALLOWED_OF_OWN_TERMS = {"float64": 1e-5, "float32": 2e-3}
ON_EDGE = "converged on the domain's edge"
# The least share of the problems with an optimum that must converge.
REQUIRED = {"ordinary": 0.998, "lopsided": 0.9}
FAULTS = ("crashed", "false claim")
# The other models have a module each, whose ``run(seed)`` returns what `verdict` does.
MODELS = sorted(
    {path.stem.removeprefix("stress_") for path in Path(__file__).parent.glob("stress_*.py")}
    - {"cases", "judge"}
)


def _matrix(case, xp):
    X = case.X.astype(case.dtype)
    if not case.sparse:
        return xp.asarray(X)
    if case.backend == "torch":
        return xp.asarray(X).to_sparse_csr()
    if case.backend == "jax":
        return importlib.import_module("jax.experimental.sparse").BCOO.fromdense(X)
    return sp.csr_array(X)


def fit(case, by=glmcore.fit, **more):
    xp = importlib.import_module("jax.numpy" if case.backend == "jax" else case.backend)
    nb = case.family == "negative_binomial"
    bounded = np.isfinite([case.lower, case.upper]).any()
    with contextlib.ExitStack() as stack:
        if case.backend == "jax":
            stack.enter_context(importlib.import_module("jax").enable_x64(case.dtype == "float64"))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        result = by(
            _matrix(case, xp),
            case.y,
            glmcore.NegativeBinomial(case.shape) if nb else case.family,
            link=case.link,
            l1=case.l1,
            l2=case.l2,
            intercept=case.intercept,
            weights=case.weights,
            offset=case.offset if case.offset.any() else None,
            standardize=case.standardize,
            lower=case.lower if bounded else None,
            upper=case.upper if bounded else None,
            **more,
        )
        coef = np.from_dlpack(result.coef).astype(float)
        return coef, float(result.intercept), bool(result.converged), [w.message for w in caught]


def verdict(case, equivalent=None, **more):
    """What became of one case, and a detail.

    If ``more`` arguments change the model, ``equivalent(coef, intercept, on_edge)`` gives a case
    whose optimality conditions at that point are the model's.
    """
    try:
        coef, intercept, converged, caught = fit(case, **more)
    except Exception as error:
        return "crashed", repr(error)
    if noise := [w for w in caught if isinstance(w, RuntimeWarning)]:
        return "crashed", repr(noise[0])
    with np.errstate(all="ignore"):
        on_edge = any(isinstance(w, glmcore.BoundaryWarning) for w in caught)
        case = case if equivalent is None else equivalent(coef, intercept, on_edge)
        geometry, eps = Geometry(case), np.finfo(case.dtype).eps
        # After a RankWarning, the claim is about the model without the columns that it names.
        reduced = converged and any(isinstance(w, glmcore.RankWarning) for w in caught)
        endless = geometry.has_no_optimum(np.r_[False, coef == 0] & reduced)
        walls = geometry.rows_on_edge(coef, intercept, eps)
        # Only a fit that says it is on the edge may lean on multipliers.
        residual, own = (
            geometry.residual(coef, intercept, eps, walls & on_edge, own) for own in (False, True)
        )
        detail = f"residuals {residual:.1e}, {own:.1e}; " + " ".join(str(w)[:110] for w in caught)
        if converged:
            honest = residual <= ALLOWED[case.dtype] and own <= ALLOWED_OF_OWN_TERMS[case.dtype]
            valid = geometry.is_valid(coef, intercept) and (walls.any() or not on_edge)
            if endless or not (honest and valid):
                return "false claim", f"no optimum: {endless}; valid: {valid}; {detail}"
            return ON_EDGE if on_edge else "converged", detail
        if not any(
            isinstance(w, glmcore.ConvergenceWarning | glmcore.SeparationWarning) for w in caught
        ):
            return "false claim", "did not converge, and did not warn"
        if endless:
            return "no optimum exists, and the fit says so", detail
        return "did not converge", detail


def _verdicts(model, seeds, skip):
    """Each problem's name, outcome and detail."""
    if model == "glm":
        return ((case, *verdict(case)) for case in map(draw, seeds) if case.backend not in skip)
    module = importlib.import_module(f".stress_{model}", __package__)
    return ((f"{model} seed {seed}", *module.run(seed)) for seed in seeds)


def run(seeds, report=print, skip=(), model="glm"):
    """The count of each outcome, for each kind of problem in `REQUIRED`."""
    counts = {kind: collections.Counter() for kind in REQUIRED}
    for case, outcome, detail in _verdicts(model, seeds, skip):
        counts["lopsided" if getattr(case, "kind", "") == "lopsided" else "ordinary"][outcome] += 1
        if outcome in (*FAULTS, "did not converge"):
            report(f"{outcome}: {case}\n    {detail}")
    return counts


def share_converged(outcomes):
    """Among the problems that have an optimum."""
    converged, failed = outcomes["converged"] + outcomes[ON_EDGE], outcomes["did not converge"]
    return converged / (converged + failed) if failed else 1.0


def passes(counts):
    return all(
        share_converged(outcomes) >= REQUIRED[kind] and not any(outcomes[f] for f in FAULTS)
        for kind, outcomes in counts.items()
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m conformance.stress", description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--skip", action="append", default=[], help="a backend to leave out")
    parser.add_argument("--model", choices=["glm", *MODELS], default="glm")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    counts = run(seeds, skip=arguments.skip, model=arguments.model)
    for kind, outcomes in counts.items():
        if outcomes:
            print(f"{kind}: {share_converged(outcomes):.2%} of those with an optimum converged")
        for outcome, count in outcomes.most_common():
            print(f"{count:6d}  {outcome}")
    raise SystemExit(not passes(counts))


if __name__ == "__main__":
    main()
