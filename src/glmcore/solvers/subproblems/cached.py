"""A Gram matrix that serves many solves, so that its last factorization is worth keeping."""

from functools import partial
from typing import Any

from ...backend import Array, Space, anywhere, is_lazy, namespace, when
from ...backend.factor import Factor
from ...backend.linalg import diagonal
from ...backend.loops import Ref
from ..group_norm import GroupHessian
from ..objective import Objective, Point
from ..penalty import Penalty
from .cholesky import GramModel
from .conjugate_gradients import conjugate_gradients, jacobi
from .quadratic import LinearMap
from .schur import updated_inverse

MIN_ITERATIVE_SIZE = 120  # fewer parameters are factorized in the time of ten products


class CachedGramModel(GramModel):
    def __init__(
        self, objective: Objective, penalty: Penalty, point: Point, gram: Array, cache: Any
    ) -> None:
        super().__init__(objective, penalty, point, gram)
        self.cache = cache
        self.key = penalty.add_ridge_diagonal(diagonal(gram))  # no other H has this diagonal
        if penalty.groups is not None and objective.size >= MIN_ITERATIVE_SIZE:
            self.forcing = 0.01  # since each digit costs products

    def inverse(self, free: Array | None, extra: GroupHessian | None) -> LinearMap:
        return self.cache.inverse(self, free, extra)

    def solve(
        self, free: Array | None, b: Array, slack: Array, extra: GroupHessian | None = None
    ) -> Array:
        """The groups' Hessian changes with every solve, so no factor stays exact. But it also makes
        H better conditioned, so conjugate gradients are tried until they cost a factorization.
        """
        xp = namespace(b)
        if extra is None or is_lazy(b) or not self.objective.convex:
            return super().solve(free, b, slack, extra)
        size = int(xp.max(xp.count_nonzero(free, axis=-1)))
        if size >= MIN_ITERATIVE_SIZE:
            # Gain from one to three digits. More would be lost to the curvature of the norms.
            excess = xp.max(xp.where(free, abs(b) / slack, 0.0), axis=-1, keepdims=True)
            goal = slack * xp.minimum(xp.maximum(excess / 1000, 1.0), excess / 10)
            precondition, limit = jacobi(self, free, extra), 20 + size // 10
            if self.cache.free is not None and self.cache.key.shape == self.key.shape:
                old = self.cache.solve, self.cache.free
                precondition, limit = partial(_patched, *old, free, precondition), limit // 3
            x, solved = conjugate_gradients(self, free, b, goal, extra, precondition, limit)
            if solved:
                return x
        return super().solve(free, b, slack, extra)


def _patched(old: LinearMap, known: Array, free: Array, rest: LinearMap, b: Array) -> Array:
    """Use an old factor for the free parameters that it knows, and ``rest`` for the others."""
    xp = namespace(b)
    own = xp.where(free, old(xp.where(known, b, 0.0)), 0.0)
    return xp.where(known, own, rest(xp.where(known, 0.0, b)))


class FactorCache:
    """The last factorization, with the matrix and the free set that it is for."""

    key: Array = None
    free: Array = None
    solve: LinearMap

    def inverse(
        self, model: CachedGramModel, free: Array | None, extra: GroupHessian | None
    ) -> LinearMap:
        if is_lazy(model.key):  # to compare would be to wait for the device
            return GramModel.inverse(model, free, extra)
        solve = None
        if extra is None and self._is_for(model.key, free):
            if free is None or not anywhere(free != self.free):
                return self.solve
            if free.ndim == 1 and model.objective.convex and model.objective.space.is_eager_cpu:
                solve = updated_inverse(self.solve, self.free, free, model.matrix, model.diagonal)
        self.solve = solve or GramModel.inverse(model, free, extra)
        self.key, self.free = model.key if extra is None else -model.key, free
        return self.solve

    def _is_for(self, key: Array, free: Array | None) -> bool:
        if self.key is None or key.shape != self.key.shape:
            return False
        alike = getattr(free, "shape", None) == getattr(self.free, "shape", None)
        return alike and not anywhere(key != self.key)


class TracedFactorCache:
    """The same inside a compiled loop, where only a `Ref` can outlive an iteration."""

    def __init__(self, theta: Array) -> None:
        space = Space.of(theta)
        zeros = space.zeros(*theta.shape)
        self.key = Ref(zeros - 1)
        self.factor = Ref(Factor(space.zeros(*theta.shape, theta.shape[-1]), zeros))

    def inverse(
        self, model: CachedGramModel, free: Array | None, extra: GroupHessian | None
    ) -> LinearMap:
        if extra is not None:
            return GramModel.inverse(model, free, extra)
        key = model.key if free is None else namespace(free).where(free, model.key, -2.0)

        def factorize() -> None:
            self.factor.value, self.key.value = GramModel.inverse(model, free, None), key

        when(key != self.key.value, factorize, None)
        return self.factor.value
