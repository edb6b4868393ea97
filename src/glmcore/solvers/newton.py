"""Proximal Newton: the one loop that fits every model."""

from .curvature import Curvature
from .line_search import line_search
from .optimality import certify
from .penalty import Penalty
from .pivoting import minimize_model
from .problem import Point
from .stopping import Control, Solution, Stopping


def minimize(curvature: Curvature, penalty: Penalty, point: Point, control: Control) -> Solution:
    """Minimize the loss plus the penalty from ``point``, over all of the problem's parameters.

    Each step replaces the loss by a quadratic model, minimizes the model plus the penalty, and
    backtracks towards that target. With no penalty and the information as the model's curvature,
    this is Fisher scoring.
    """
    problem, xp = curvature.problem, curvature.problem.space.xp
    stopping = Stopping(curvature, penalty, control, point)
    certificate, length = certify(problem, penalty, point), None
    while True:
        model = curvature.model(point, penalty)
        optimality = certificate.optimality
        slack = certificate.scale * (
            model.forcing * xp.minimum(optimality, 1e3) + 0.01 * control.tol
        )
        target = minimize_model(model, certificate.gradient, point.theta, penalty, slack)

        running = stopping.update(point, certificate, target)
        if not bool(xp.any(running)):
            return stopping.solution(point, certificate, model.softness(point))

        old, best, patient = point, curvature.is_best(), optimality > control.tol
        target = xp.where(running, target, point.theta)
        curvature.trust(optimality, length)
        point, length = line_search(
            problem, penalty, point, certificate, target, patient, curvature.evaluate
        )
        before, certificate = certificate.violation, certify(problem, penalty, point)

        stopping.stepped(stuck=(length == 0) & (best | ~patient))
        curvature.learn(old, point, before, certificate.violation, length, running)
        if control.callback is not None:
            objective = point.loss + penalty.value(point.theta)
            control.callback(point.theta, objective, certificate.optimality)
