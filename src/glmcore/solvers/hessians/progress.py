"""How much a step has gained, which tells a shortcut whether its Hessian is still good."""

from ...backend import Array, jitted
from ..scaling import Scaling
from .base import Step

SLOW = 0.3  # a step that leaves more than this share of the KKT violation had a poor Hessian


@jitted
def contraction(step: Step, scaling: Scaling) -> Array:
    """The share of the KKT violation that it left, or zero for a member that has stopped."""
    xp, scale = scaling.space.xp, scaling.norms * scaling.per_parameter(step.old.residual_norm)
    before = xp.max(step.before.violation / scale, axis=-1, keepdims=True)
    after = xp.max(step.after.violation / scale, axis=-1, keepdims=True)
    return xp.where(step.running & (before > 0), after / before, 0.0)
