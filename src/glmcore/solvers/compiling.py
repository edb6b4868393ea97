"""The Newton loop as one compiled call, for eager JAX, on which each call from Python is dear."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from ..backend import Array, Space, jitted
from ..backend.jit import is_pytree
from ..operators.rows import Chunk
from .curvature import TALL, Curvature
from .kept import KeptCurvature
from .objective import Objective, Point
from .penalty import Penalty
from .stopping import Control, Solution

WORK = 7e7  # multiplications that eager JAX does in the time of one step's calls from Python
WIDEST = 1024  # parameters, beyond which those calls cost next to nothing beside a factorization

Loop = Callable[[Curvature, Penalty, Point, Control], Solution]


def can_compile(curvature: Curvature, penalty: Penalty, control: Control) -> bool:
    """Whether its Gram matrices are affordable, and JAX can see into all the rest."""
    objective = curvature.objective
    if not curvature.compiles or control.callback is not None or type(objective) is not Objective:
        return False
    affordable = _keeps(curvature, penalty) or objective.n * objective.size**2 <= WORK
    return affordable and is_pytree(_parts(objective))


def _keeps(curvature: Curvature, penalty: Penalty) -> bool:
    """Whether a matrix and its factor should outlast a step. Groups would bend them anew."""
    if curvature.cheap or curvature.by_products or penalty.groups is not None:
        return False
    return curvature.objective.n / TALL <= curvature.objective.size <= WIDEST


def run_compiled(
    loop: Loop, curvature: Curvature, penalty: Penalty, point: Point, control: Control
) -> Solution:
    """The arguments are given one form, so that one program serves all calls with these shapes."""
    objective, space, keeps = (
        curvature.objective,
        curvature.objective.space,
        _keeps(curvature, penalty),
    )
    given = control.tol, control.max_iter, control.polish
    numbers = [_for_each(space, point.loss.shape, value) for value in given]
    # On a wall the gradient includes the rows' forces, which the loop's later points would lack.
    if point.edge_rows is not None or (curvature.cheap and point.gram is None):
        point = curvature.evaluate(point.theta)
    if not curvature.cheap:
        point = point._replace(gram=None)
    if keeps and penalty.lower is None and not penalty.smooth:  # a path's first fit has bounds
        lower, upper = (space.full(end, *penalty.l1.shape) for end in (-math.inf, math.inf))
        penalty = replace(penalty, lower=lower, upper=upper)
    memory = _memory(curvature, point) if keeps else None
    run, curvature.kept = _of_parts(loop), None
    found, curvature.gram = run(point, _parts(objective), penalty, curvature.bold, memory, *numbers)
    return found


def _memory(curvature: Curvature, point: Point) -> tuple[Array, float]:
    """The matrix that the last solve left and 0, or else zeros and 1: whether a new one is due."""
    shape, gram = (*point.theta.shape, curvature.objective.size), curvature.gram
    if gram is None or gram.shape != shape:
        return curvature.objective.space.zeros(*shape), 1.0
    return gram, 0.0


def _for_each(space: Space, shape: tuple[int, ...], value: Array | float) -> Array:
    if isinstance(value, int | float):
        return space.full(float(value), *shape)
    return space.xp.broadcast_to(space.asarray(value), shape)


def _parts(objective: Objective) -> list[Any]:
    return [*(objective.parts() | {"rows": objective.rows.map(_alone)}).values()]


def _alone(chunk: Chunk) -> Chunk:
    """Without the designs that it was cut from, whose shapes would each ask for a program."""
    return chunk._replace(whole=())


@cache
def _of_parts(loop: Loop) -> Callable[..., tuple[Solution, Array]]:
    @jitted
    def run(
        point: Point, parts: list[Any], penalty: Penalty, bold: bool, memory: Any, *numbers: Array
    ) -> tuple[Solution, Array]:
        objective, (tol, max_iter, polish) = Objective(*parts), numbers
        control = Control(tol, max_iter, None, polish)
        if memory is None:
            found = loop(Curvature(objective, bold), penalty, point, control)
            return found, found.point.gram
        kept = KeptCurvature(objective, bold, point, memory[0], memory[1] != 0)
        return loop(kept, penalty, point, control), kept.stored.value

    return run
