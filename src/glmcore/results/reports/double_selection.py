"""Double selection: the columns to control for, if chosen ones are to have valid errors.

A lasso drops a column whose effect on y is modest, even if it is closely tied to the column of
interest, whose coefficient then takes up that effect. A second lasso, of that column on the others,
finds such confounders. What both drop is weakly tied to both, and its bias is the product of two
small numbers (Belloni, Chernozhukov and Wei, 2016).
"""

import math

from scipy.special import ndtri

from ...backend import Array
from ...families import Family
from ...families.base import Loss
from ...fitting.pipeline import MAX_ITER, read_control
from ...fitting.setup import Setup
from ...fitting.start import null_start
from ...operators.rows import Chunk
from ...solvers.objective import Objective, Point
from ...solvers.penalty import Penalty
from ...solvers.solver import Solver, solve
from ...solvers.stopping import Control

MAX_ROUNDS = 8  # of estimating the noise from a refit, and the penalty from the noise
MARGIN = 1.1  # of the penalty over the largest gradient that noise alone is likely to give


def controls(setup: Setup, family: Family, own: Array) -> Array:
    """The parameters to refit along with those in the mask ``own``.

    They include all that ``setup``'s penalty does not choose among.
    """
    objective, xp = setup.objective, setup.objective.space.xp
    control, places = read_control(setup, None, MAX_ITER), objective.space.arange(0, objective.size)
    forced = ~setup.penalty.kinked & ~setup.empty
    optional = setup.penalty.kinked & ~setup.empty & ~own
    start = null_start(setup, family, Solver(objective, setup.penalty))
    chosen, point = _plug_in(objective, forced | own, optional, start, control)
    typical = point.curvature_norm / objective.scaling.sqrt_weight
    for j in xp.unstack(xp.nonzero(own)[0]):
        column = xp.astype(places == j, objective.space.dtype)
        rows = objective.rows.map(_for_column, family, point.theta, column, typical)
        regression = Objective(Family("gaussian"), rows, objective.n, objective.scaling)
        start = regression.evaluate(0 * column)
        chosen = chosen | _plug_in(regression, forced & ~own, optional, start, control)[0]
    return chosen


def _plug_in(
    objective: Objective, forced: Array, optional: Array, point: Point, control: Control
) -> tuple[Array, Point]:
    """The choice of a lasso whose penalties just outweigh each gradient's noise, and its refit."""
    xp, zeros = objective.space.xp, objective.space.zeros(objective.size)
    count = max(int(xp.count_nonzero(optional)), 1)
    quantile = -MARGIN * float(ndtri(0.05 / math.log(max(objective.n, 3)) / count))
    chosen, lasso = forced, point

    def solved(l1: Array, allowed: Array, start: Point) -> tuple[Point, bool]:
        penalty = Penalty(l1).pin(~allowed)
        found = solve(objective, penalty, penalty.project(start.theta), control)
        return found.point, bool(xp.all(found.converged))

    for k in range(MAX_ROUNDS):
        (variance,) = objective.rows.sum(_gradient_variance, objective.loss, point.theta)
        # The first residuals still hold the signal, and so overstate the noise.
        l1 = (quantile if k else quantile / 2) * xp.sqrt(xp.maximum(variance, objective.space.tiny))
        lasso, _ = solved(xp.where(optional, l1, 0.0), forced | optional, lasso)
        before, chosen = chosen, forced | (lasso.theta != 0)
        refit, converged = solved(zeros, chosen, lasso)
        point = refit if converged else lasso  # a separated refit has no residuals left
        if k and bool(xp.all(chosen == before)):
            break
    return chosen, point


def _gradient_variance(chunk: Chunk, loss: Loss, theta: Array) -> tuple[Array]:
    (gradient,) = loss.evaluate(chunk.y, chunk.predictors(theta)).gradient
    return (chunk.designs[0].approx_squares(chunk.weigh(chunk.each().weigh(gradient**2))),)


def _for_column(chunk: Chunk, family: Family, theta: Array, column: Array, typical: Array) -> Chunk:
    """The rows of a regression of one column on the others, under the working weights."""
    information = family.terms(chunk.y, chunk.predictors(theta)[0]).information
    weights = chunk.weigh(information / typical)
    return chunk._replace(y=chunk.designs[0].matvec(column), offset=None).weighted(weights)
