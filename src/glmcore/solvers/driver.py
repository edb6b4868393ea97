"""Three ways to run the Newton loop: as it is, compiled by JAX, or on a batch that shrinks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from ..backend import Array, Space, jitted, repeat
from ..backend.batch import BatchIndex
from ..backend.jit import is_pytree
from ..operators.rows import Chunk
from .condition import estimate_condition
from .hessians.lagged import Lagged
from .newton import Iterate, Proposal, ProximalNewton, Result
from .objective import Objective, Point
from .penalty import Penalty
from .solution import Solution
from .stopping import Control
from .subproblems.cached import TracedFactorCache
from .subproblems.minimize import Subproblem


def run(newton: ProximalNewton, start: Point, memory: Any) -> tuple[Solution, Any]:
    """Return the solution, and the Hessian's state for a later solve."""
    result = newton.minimize(start, memory)
    return _solution(newton, result), result.memory


def _solution(newton: ProximalNewton, result: Result) -> Solution:
    model = newton.hessian.model(newton.objective, newton.penalty, result.point, result.memory)
    return Solution(*result[:-1], condition=estimate_condition(model))


def run_compiled(newton: ProximalNewton, start: Point, memory: Any) -> tuple[Solution, Any]:
    """`run` as one program, because eager JAX spends tens of microseconds on every operation.

    The arguments are given one form, so that a program serves all calls with the same shapes.
    """
    objective, hessian, control = newton.objective, newton.hessian, newton.control
    objective = replace(objective, rows=objective.rows.map(_without_whole))
    if control.callback is not None or not is_pytree(objective):
        return run(newton, start, memory)
    start, memory = hessian.init(objective, newton.penalty, start, memory)
    hessian = replace(hessian, cache=None) if isinstance(hessian, Lagged) else hessian
    given = control.tol, control.max_iter, control.step_tol
    limits = [_for_each(objective.space, start.loss.shape, value) for value in given]
    return _compiled(newton.subproblem)(start, objective, newton.penalty, hessian, memory, *limits)


@cache
def _compiled(subproblem: Subproblem) -> Callable[..., tuple[Solution, Any]]:
    @jitted
    def minimize(start: Point, objective: Objective, penalty: Penalty, *rest: Any) -> Any:
        hessian, memory, tol, max_iter, step_tol = rest
        if isinstance(hessian, Lagged):
            hessian = replace(hessian, cache=TracedFactorCache(start.theta))
        control = Control(tol, max_iter, None, step_tol)
        return run(ProximalNewton(objective, penalty, hessian, control, subproblem), start, memory)

    return minimize


def _without_whole(chunk: Chunk) -> Chunk:
    return chunk._replace(whole=())  # each of its shapes would need a program of its own


def _for_each(space: Space, shape: tuple[int, ...], value: Array | float) -> Array:
    if isinstance(value, int | float):
        return space.full(float(value), *shape)
    return space.xp.broadcast_to(space.asarray(value), shape)


def run_compacting(newton: ProximalNewton, now: Iterate, worth_removing: float) -> Solution:
    """Remove the members of a batch that have finished, so that a few slow ones cost little."""
    xp, count = newton.objective.space.xp, math.prod(now.point.loss.shape)
    # By keeping at most 60%, all the copies together take less than twice the batch's memory.
    few = min(0.6 * count, count - worth_removing)

    def propose(k: Any, now: Iterate) -> tuple[Proposal, Array]:
        proposal, running = newton.propose(k, now)
        return proposal, running & (xp.count_nonzero(running) > few)

    last = repeat(propose, newton.step, now)
    whole = _solution(newton, newton.result(last))
    if not xp.any(running := last.now.status.running):
        return whole
    members, control = BatchIndex.where(running), newton.control
    limits = {name: members(getattr(control, name)) for name in ("tol", "max_iter", "step_tol")}
    objective, penalty = newton.objective.take(members), newton.penalty.take(members)
    control = replace(control, **limits)
    newton = replace(newton, objective=objective, penalty=penalty, control=control)
    rest = run_compacting(newton, newton.step(None, _take(last, members)), worth_removing)
    point = rest.point.map(members.put, whole.point)
    return Solution(point, *map(members.put, rest[1:], whole[1:]))


def _take(state: Any, members: BatchIndex) -> Any:
    if isinstance(state, Point):
        return state.map(members)._replace(hessian=members(state.hessian, 2))
    if isinstance(state, tuple):
        return type(state)(*(_take(part, members) for part in state))
    return members(state)
