"""Solving the subproblem as accurately as the step deserves, by a method for its penalty."""

from collections.abc import Callable

from ...backend import Array, namespace
from ..optimality import Certificate
from ..penalty import Penalty
from ..stopping import Control
from .active_set import block_pivoting
from .groups import group_pivoting
from .quadratic import Quadratic

Subproblem = Callable[[Quadratic, Penalty, Array, Certificate, Control], Array]


def minimize_model(
    model: Quadratic, penalty: Penalty, theta: Array, certificate: Certificate, control: Control
) -> Array:
    """Return the z that minimizes ``gradient . d + d' H d / 2 + norms(z)``, where d = z - theta."""
    slack = allowed_error(model, penalty, certificate, control)
    if penalty.smooth:
        return theta - model.solve(None, certificate.gradient, slack)
    method = block_pivoting if penalty.groups is None else group_pivoting
    return method(model, penalty, theta, certificate.gradient, slack)


def allowed_error(
    model: Quadratic, penalty: Penalty, certificate: Certificate, control: Control
) -> Array:
    """The KKT violation that the subproblem may leave in each coordinate.

    As in any inexact Newton method, it is a share of the present violation. It is never below a
    share of the tolerance, since the stopping rule has no use for more digits.
    """
    xp, scale = namespace(certificate.scale), certificate.scale
    present = xp.minimum(certificate.optimality, 1e3) * scale  # the optimality may be infinite
    if not penalty.smooth:  # one coordinate with a strict scale must not excuse the others
        roots = xp.sqrt(model.diagonal)
        worst = xp.max(certificate.violation / roots, axis=-1, keepdims=True)
        present = xp.minimum(present, xp.maximum(worst, 0.0) * roots)
    # This is 0.3 tol if the certificate alone decides, and less if the last step must be small too.
    least = 0.3 * control.tol / (1 + 10 / control.step_tol)
    return model.forcing * present + least * scale
