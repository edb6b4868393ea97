"""Every shortcut of the solver gives the answer of its plain core, on every backend.

Each test takes the choice away from `make_plan`, and compares with `Plan()` on NumPy in float64.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.special import expit

import glmcore
from glmcore.backend import to_numpy
from glmcore.solvers import solver
from glmcore.solvers.hessians.blocked import ExactInBlocks
from glmcore.solvers.hessians.constant import Constant
from glmcore.solvers.hessians.free_columns import FreeColumns
from glmcore.solvers.hessians.lagged import Lagged
from glmcore.solvers.hessians.matrix_free import MatrixFree
from glmcore.solvers.hessians.sampled import Sampled
from glmcore.solvers.hessians.switching import Switching
from glmcore.solvers.plan import Plan, make_plan

from . import tolerances
from .tolerances import relative_error

N, P = 240, 24
RNG = np.random.default_rng(0)
X = (RNG.normal(size=(N, P)) + 0.5 * RNG.normal(size=(N, 1))) / 2
ETA = X[:, :4] @ [1.0, -0.8, 0.6, 0.5]
LABELS, NUMBERS = 1.0 * (RNG.random(N) < expit(2 * ETA)), ETA + RNG.normal(size=N)
COUNTS = 1.0 * RNG.poisson(np.exp(ETA + np.linspace(-1, 3, 7)[:, None]))
CLASSES = np.argmax(2 * X[:, :3] + RNG.gumbel(size=(N, 3)), axis=1)
GRID = np.geomspace(30, 9, 6)

JOBS = {
    "lasso": (glmcore.fit, LABELS, "binomial", {"l1": 8.0}),
    "ridge": (glmcore.fit, np.exp(NUMBERS / 2), "gaussian", {"link": "log", "l2": 1.0}),
    "groups": (glmcore.fit, LABELS, "binomial", {"l1_group": 5.0, "groups": np.arange(P) // 3}),
    "least squares": (glmcore.fit, NUMBERS, "gaussian", {"l1": 8.0}),
    "batch": (glmcore.fit, COUNTS, "poisson", {"l1": 8.0}),
    "classes": (glmcore.fit, CLASSES, "multinomial", {"l2": 1.0}),
    "path": (glmcore.fit_path, LABELS, "binomial", {"l1": GRID}),
    "gaussian path": (glmcore.fit_path, NUMBERS, "gaussian", {"l1": GRID}),
}
# Each shortcut with its job, and the libraries that can take it if not all can.
ON_CPU = ("numpy", "torch")
SHORTCUTS = {
    "lagged": ("lasso", lambda _: Plan(Lagged(cost=3.0)), None),
    "lagged, not convex": ("ridge", lambda _: Plan(Lagged(cost=3.0)), None),
    "lagged, groups": ("groups", lambda _: Plan(Lagged(cost=3.0)), None),
    "sample and BFGS": ("lasso", lambda _: Plan(Lagged(cost=9.0, stride=2, bfgs=True)), None),
    "sample in each pass": ("lasso", lambda _: Plan(Sampled(2)), None),
    "constant": ("least squares", lambda _: Plan(Constant()), None),
    "matrix-free": ("lasso", lambda _: Plan(MatrixFree()), None),
    "Kronecker": ("classes", lambda objective: Plan(objective.matrix_free()), None),
    "switching": ("lasso", lambda _: Plan(Switching(MatrixFree(), Lagged(3.0), budget=3)), None),
    "working sets": ("lasso", lambda _: Plan(working_set=2), None),
    "compiled": ("lasso", lambda _: Plan(compiled=True), ("jax",)),
    "compiled and lagged": ("lasso", lambda _: Plan(Lagged(3.0), compiled=True), ("jax",)),
    "blocks": ("batch", lambda _: Plan(ExactInBlocks(2)), ON_CPU),
    "compaction": ("batch", lambda _: Plan(compaction=1.0), ON_CPU),
    "extrapolation": ("path", lambda _: Plan(extrapolation=True), None),
    "screening": ("path", lambda objective: Plan(screening=1.0 * (objective.size > P)), None),
    "batched": ("path", lambda _: Plan(batch=(3, 3)), None),
    "free columns": ("path", lambda _: Plan(FreeColumns(), batch=(3, 3)), ON_CPU),
    "covariance": ("gaussian path", lambda _: Plan(Constant(), covariance=True), None),
}


def fitted(job, plan_for, place=np.asarray):
    """The coefficients with that plan. The subproblem stays the model's own."""
    function, y, family, options = JOBS[job]
    plans = []

    def forced(objective, *rest):
        own = make_plan(objective, *rest).subproblem
        is_part = len(plans) > 1 and plans[0].screening  # which is not screened in its turn
        plans.append(replace(Plan() if is_part else plan_for(objective), subproblem=own))
        return plans[-1]

    with mock.patch.object(solver, "make_plan", forced):
        fit = function(place(X), y, family, **options)
    assert plans and to_numpy(fit.converged).all()
    return to_numpy(fit.coef)


@cache
def by_the_core(job):
    return fitted(job, lambda _: Plan())


@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_shortcut_gives_the_answer_of_the_core(target, place, within, name):
    job, plan_for, libraries = SHORTCUTS[name]
    if libraries and (target.library not in libraries or target.is_stand_in):
        pytest.skip("no plan takes this shortcut here")
    found, expected = fitted(job, plan_for, place), by_the_core(job)
    tolerance = tolerances.optimum(target.dtype, tolerances.condition_of(X))
    within(name, relative_error(found, expected), tolerance)
    assert target.dtype == "float32" or np.array_equal(found == 0, expected == 0)


def test_every_field_of_a_plan_and_every_hessian_is_tried():
    objective = mock.Mock(size=P + 1, matrix_free=MatrixFree)
    plans = [plan_for(objective) for _, plan_for, _ in SHORTCUTS.values()]
    changed = {name for plan in plans for name, v in vars(plan).items() if v != vars(Plan())[name]}
    assert changed == vars(Plan()).keys() - {"subproblem", "step_tol"}
    folder = Path(solver.__file__).with_name("hessians")
    tried = {type(plan.hessian).__module__.rpartition(".")[2] for plan in plans}
    assert tried == {file.stem for file in folder.glob("*.py")} - {"__init__", "base", "progress"}
