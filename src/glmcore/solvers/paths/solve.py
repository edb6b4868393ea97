"""A whole path, with the shortcuts that its plan names."""

from collections.abc import Iterator
from dataclasses import replace

from ..plan import solutions_per_product
from ..solution import Solution
from ..solver import Solver
from .batched import solve_in_batches
from .continuation import Continuation, solve_in_sequence
from .covariance import Expansion, checked_on_rows
from .screening import MAX_RUN, on_all_columns, screen


def solve_path(solver: Solver, path: Continuation) -> Iterator[Solution]:
    """Yield the solution at each value of the grid."""
    if solver.plan.screening:
        yield from _screened(solver, path)
    if not path.grid:
        return
    route = solve_in_batches if solver.plan.batch else solve_in_sequence
    if not solver.plan.covariance:
        yield from route(solver, path)
        return
    centre = path.point._replace(hessian=solver.gram(path.point))
    expansion = Expansion(**solver.objective.fields(), centre=centre)
    solutions = list(route(Solver(expansion, solver.penalty, plan=solver.plan), replace(path)))
    yield from checked_on_rows(solver, expansion, path, solutions)


def _screened(solver: Solver, path: Continuation) -> Iterator[Solution]:
    """Screen for as long as that pays. A run ends at the first solution that lacks a column."""
    objective, control = solver.objective, path.control
    together = min(solutions_per_product(objective), MAX_RUN)
    while path.grid:
        index, run = screen(objective, path)
        if index.shape[0] > solver.plan.screening * objective.size:
            return
        part = Solver(objective.restrict(index), solver.penalty.restrict(index), max(len(run), 2))
        solved = zip(map(path.penalty_at, run), solve_path(part, path.restrict(index, run)))
        checked = on_all_columns(objective, part.objective, index, solved, control.tol, together)
        for k, (solution, holds) in enumerate(checked):
            if not holds and k > 0:
                path.point = solution.point
                break
            if not holds:  # a new screen would fail in the same way
                penalty = path.penalty_at(run[0])
                finished = Solver(objective, penalty).solve(penalty, solution.point, control)
                solution = finished._replace(n_iter=finished.n_iter + solution.n_iter)
            yield path.advance(solution)
