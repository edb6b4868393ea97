"""Conjugate gradients on a face of the quadratic model."""

from ..backend import Array, Space, anywhere, maybe
from ..backend.linalg import dot
from .factorizing import FULL_RIDGE, Solver
from .groups import GroupHessian
from .quadratic import Quadratic


def conjugate_gradients(
    model: Quadratic,
    free: Array | None,
    b: Array,
    slack: Array,
    bend: GroupHessian | None,
    limit: int,
    rough_inverse: Solver | None = None,
) -> tuple[Array, Array, bool]:
    """`Quadratic.solve` by at most ``limit`` products: x, H x, and whether those were enough."""
    space, scales = Space.of(b), model.scales
    xp, ridge = space.xp, FULL_RIDGE * space.eps * scales
    mask = 1.0 if free is None else xp.astype(free, b.dtype)
    if rough_inverse is None and bend is not None:
        rough_inverse = bend.inverse_beside(scales, free)
    x = whole = direction = xp.zeros_like(b)
    residual, old = b * mask, 1.0
    for _ in range(limit):
        if not anywhere(active := abs(residual) > slack):
            return x, whole, True
        scaled = residual / scales if rough_inverse is None else rough_inverse(residual)
        new = dot(residual, scaled)
        direction = scaled + new / old * direction
        if b.ndim > 1:
            direction = xp.where(xp.any(active, axis=-1, keepdims=True), direction, 0.0)
        product = model.times(direction)
        image = product if bend is None else product + bend.times(direction)
        image = image * mask + ridge * direction
        curve = dot(direction, image)
        length = xp.where(curve > 0, new / curve, 0.0)
        x, whole, old = x + length * direction, whole + length * product, new
        residual = residual - length * image
        if maybe(flat := ~(curve > 0)):
            residual = xp.where(flat, 0.0, residual)
    return x, whole, False
