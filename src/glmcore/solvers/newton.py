"""Proximal Newton: the one loop that fits every model."""

from typing import Any, NamedTuple

from ..backend import Array, maybe, repeat
from ..backend.batch import BatchIndex
from .compiling import can_compile, run_compiled
from .curvature import Curvature
from .line_search import line_search
from .objective import Point
from .optimality import Certificate, certify
from .penalty import Penalty
from .pivoting import leeway, minimize_model
from .shedding import of_members, quorum, rejoined
from .shifts import shifted
from .stopping import Control, Solution, Stopping, Tally


class Iterate(NamedTuple):
    point: Point
    certificate: Certificate
    length: Array  # of the step that led here, as a share of the whole
    observed: Array | None  # see Curvature.trust
    tally: Tally


Proposal = tuple[Iterate, Array]  # with the target of the next step


def minimize(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    """Minimize the loss plus the penalty from ``point``, over all of the problem's parameters.

    Each step replaces the loss by a quadratic model, minimizes the model plus the penalty, and
    backtracks towards that target. With no penalty and the information as the model's curvature,
    this is Fisher scoring.
    """
    if can_compile(curvature, penalty, control):
        return run_compiled(_iterate, curvature, penalty, point, control)
    return _iterate(curvature, penalty, point, control)


def _iterate(
    curvature: Curvature, penalty: Penalty, start: Point | Proposal, control: Control, done: int = 0
) -> Solution:
    objective, xp = curvature.objective, curvature.objective.space.xp
    stopping = Stopping(curvature, penalty, control)

    def propose(k: Any, now: Iterate) -> tuple[Proposal, Array]:
        point, certificate, length, observed, tally = now
        if control.polish is False and not maybe(certificate.optimality > control.tol):
            return (now._replace(tally=tally.stopped()), point.theta), tally.running & False
        model = curvature.model(point, penalty, observed)
        slack = leeway(model, certificate, penalty, stopping.finest * stopping.goal(certificate))
        target = minimize_model(
            model, certificate.gradient, point.theta, penalty, slack, tally.running
        )
        if objective.alike is not None:
            target = shifted(target, penalty, objective.alike)
        tally = stopping.update(done + k, tally, point, certificate, target)
        going = tally.running & (xp.count_nonzero(tally.running) > few) if few else tally.running
        return (Iterate(point, certificate, length, observed, tally), target), going

    def step(_: Any, proposal: Proposal) -> Iterate:
        (old, before, length, observed, tally), target = proposal
        best, patient = curvature.is_best(observed), before.optimality > control.tol
        if target.ndim > 1 or curvature.traced:
            target = xp.where(tally.running, target, old.theta)
        observed = curvature.trust(before.optimality, length)
        point, length = line_search(curvature, penalty, old, before, target, patient, observed)
        after = certify(objective, penalty, point)

        tally = tally.stepped(stuck=(length == 0) & (best | ~patient))
        curvature.learn(old, point, before.violation, after.violation, length, tally.running)
        if control.callback is not None:
            control.callback(point.theta, point.loss + penalty.value(point.theta), after.optimality)
        return Iterate(point, after, length, observed, tally)

    first = _at(curvature, penalty, start) if isinstance(start, Point) else step(None, start)
    few = quorum(curvature, control, first.point.loss.shape[:-1])
    (point, certificate, _, observed, tally), _ = last = repeat(propose, step, first)
    softness = curvature.last_model(point, penalty, observed).softness(point)
    found = stopping.solution(tally, point, certificate, softness)
    if not few or not xp.any(tally.running):
        return found
    some, done = BatchIndex.where(tally.running), int(xp.max(tally.n_iter)) + 1
    fewer = Curvature(objective.members(some), curvature.bold)
    last, control = of_members((last, control), some)
    rest = _iterate(fewer, penalty.members(some), last, control, done)
    return rejoined(rest, found, some)


def _at(curvature: Curvature, penalty: Penalty, point: Point) -> Iterate:
    point, objective = curvature.completed(point), curvature.objective
    unknown, certificate = (
        objective.space.xp.full_like(point.loss, 0.5),
        certify(objective, penalty, point),
    )
    return Iterate(point, certificate, unknown, curvature.distrust(point), Tally.at(point))
