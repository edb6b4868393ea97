"""The Newton loop as one compiled call, for eager JAX, on which each call from Python is dear."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any

from ..backend import Array, fused
from ..backend.fusion import is_transparent
from .curvature import Curvature
from .penalty import Penalty
from .problem import Point, Problem
from .stopping import Control, Solution

Loop = Callable[[Curvature, Penalty, Point, Control], Solution]


def can_compile(curvature: Curvature, control: Control) -> bool:
    """Whether a Gram matrix in every pass is affordable, and JAX can see into all the rest."""
    problem = curvature.problem
    if not curvature.compiles or control.callback is not None or type(problem) is not Problem:
        return False
    return is_transparent(_parts(problem))


def run_compiled(
    loop: Loop, curvature: Curvature, penalty: Penalty, point: Point, control: Control
) -> Solution:
    # Numbers become arrays, so that one program serves every call with these shapes.
    zero = curvature.problem.space.zeros(*point.loss.shape)
    given = control.tol, control.max_iter, control.polish
    numbers = [zero + (float(value) if isinstance(value, int) else value) for value in given]
    start = curvature.completed(point, always=True)
    return _of_parts(loop)(start, _parts(curvature.problem), curvature.bold, penalty, *numbers)


def _parts(problem: Problem) -> list[Any]:
    return [getattr(problem, field.name) for field in fields(problem)]


@cache
def _of_parts(loop: Loop) -> Callable[..., Solution]:
    @fused
    def run(
        point: Point, parts: list[Any], bold: bool, penalty: Penalty, *numbers: Array
    ) -> Solution:
        tol, max_iter, polish = numbers
        control = Control(tol, max_iter, None, polish)
        return loop(Curvature(Problem(*parts), bold), penalty, point, control)

    return run
