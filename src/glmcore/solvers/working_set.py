"""Working sets: solve for the few parameters that matter, and certify over all of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..backend import Array, namespace, scatter, top_indices
from ..operators.base import GRAM_LIMIT
from .curvature import Curvature
from .newton import minimize
from .optimality import Certificate, certify
from .penalty import Penalty
from .problem import Point, Problem
from .stopping import Control, Solution

SHARE = 0.4  # a set larger than this share of the columns is not worth a copy of them
RUN = 10  # the penalties of a path that are screened, and then certified, together


def is_wide(problem: Problem) -> bool:
    return problem.size > min(256, max(problem.n, 32))


def solve(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    """`minimize`, on a growing set of parameters if there are many and most will stay zero."""
    problem, xp = curvature.problem, curvature.problem.space.xp
    if penalty.smooth or not is_wide(problem):
        return minimize(curvature, penalty, point, control)
    n_iter, diverging = xp.zeros_like(point.loss), xp.zeros_like(point.theta) != 0
    certificate, hopeful = certify(problem, penalty, point), n_iter == 0
    while True:
        rank, kept, violators = _rank(problem, penalty, point, certificate)
        first = 64 if problem.gram_width == GRAM_LIMIT else 2048  # products make columns cheap
        room = min(max(kept, first), max(problem.n - kept, 10))
        index = top_indices(rank, kept + min(violators + 5 + kept // 25, room))
        inner = replace(control, max_iter=xp.where(hopeful, control.max_iter - n_iter, 0.0))
        if index.shape[0] > SHARE * problem.size:
            last = minimize(curvature, penalty, point, inner)
            diverging, n_iter = diverging | last.diverging, n_iter + last.n_iter
            return Solution(last.point, last.optimality, n_iter, last.converged & hopeful, diverging)
        rough = violators > max(20, kept // 4)  # the set will change again, so save the digits
        if rough:
            tol = xp.maximum(0.01 * xp.minimum(certificate.optimality, 1.0), control.tol)
            inner = replace(inner, tol=tol, polish=False)

        part = problem.restrict(index)
        inner = _on_part(inner, index, problem.size)
        found = minimize(Curvature(part), penalty.restrict(index), point.restrict(index), inner)
        moved = bool(xp.any(found.n_iter > 0))
        if moved:
            theta = found.point.theta
            point = part.evaluate_whole(theta, scatter(theta, index, problem.size))
            certificate = certify(problem, penalty, point)
        n_iter, hopeful = n_iter + found.n_iter, hopeful & found.converged
        diverging = diverging | _spread_mask(found.diverging, index, problem)
        converged = hopeful & (certificate.optimality <= control.tol)
        if not moved or not bool(xp.any(hopeful & (~converged | rough))):
            return Solution(point, certificate.optimality, n_iter, converged, diverging)


def solve_path(
    curvature: Curvature, penalties: Sequence[Penalty], point: Point, control: Control
) -> Iterator[Solution]:
    """`solve` for each penalty in turn, starting from the solution before.

    On wide data most of the time would go to reading all of X for each certificate. So a run of
    penalties is solved on the columns that are likely to enter, and one matrix product then
    certifies the whole run. A solution that fails is finished on all columns.
    """
    problem, xp = curvature.problem, curvature.problem.space.xp
    done = 0
    while done < len(penalties):
        run = [penalties[k] for k in range(done, min(done + RUN, len(penalties)))]
        index = _screen(problem, run[0], point) if len(run) > 1 and is_wide(problem) else None
        if index is None:
            for penalty in run:
                solution = solve(curvature, penalty, point, control)
                point, done = solution.point, done + 1
                yield solution
            continue

        part, start, found = problem.restrict(index), point.restrict(index), []
        shared, inner = Curvature(part), _on_part(control, index, problem.size)
        for penalty in run:
            found.append(solve(shared, penalty.restrict(index), start, inner))
            start = found[-1].point
        thetas = xp.stack([solution.point.theta for solution in found])
        points = part.evaluate_whole(thetas, scatter(thetas, index, problem.size))
        for k, (penalty, solution) in enumerate(zip(run, found)):
            point = Point(*(field[k, ...] for field in points[:-1]))
            optimality = certify(problem, penalty, point).optimality
            diverging = _spread_mask(solution.diverging, index, problem)
            solution = Solution(point, optimality, solution.n_iter, solution.converged, diverging)
            if bool(xp.any(solution.converged & (optimality > control.tol))):
                more = solve(curvature, penalty, point, control)
                solution = more._replace(n_iter=more.n_iter + solution.n_iter)
            point, done = solution.point, done + 1
            yield solution


def _screen(problem: Problem, penalty: Penalty, point: Point) -> Array | None:
    """The candidates for a run of penalties, or None if they are too many to be worth it."""
    rank, kept, violators = _rank(problem, penalty, point, certify(problem, penalty, point))
    index = top_indices(rank, 4 * kept + 2 * violators + 200)
    return index if index.shape[0] <= SHARE * problem.size else None


def _rank(
    problem: Problem, penalty: Penalty, point: Point, certificate: Certificate
) -> tuple[Array, int, int]:
    """Each parameter's claim to a place, how many must have one, and how many others violate."""
    xp, (lower, upper) = problem.space.xp, penalty.bounds
    needed = (point.theta != 0) | (~penalty.kinked & (lower < upper))
    claim = certificate.violation / (problem.norms * (problem.per_parameter(point.score) + 1e-30))
    claim = xp.where(needed, math.inf, xp.where(xp.isnan(claim), -math.inf, claim))
    rank = xp.max(xp.reshape(claim, (-1, problem.size)), axis=0)
    kept = int(xp.count_nonzero(rank == math.inf))
    return rank, kept, int(xp.count_nonzero(rank > 0)) - kept


def _on_part(control: Control, index: Array, size: int) -> Control:
    callback = control.callback
    if callback is None:
        return control
    return replace(control, callback=lambda theta, *rest: callback(scatter(theta, index, size), *rest))


def _spread_mask(mask: Array, index: Array, problem: Problem) -> Array:
    return scatter(namespace(mask).astype(mask, problem.space.dtype), index, problem.size) != 0
