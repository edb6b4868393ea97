"""`Curvature` and `Gram` with a memory, for a compiled loop in which both are dear to make anew.

They decide as their eager selves do, but by `when`, and hold what they know in cells.
"""

from collections.abc import Callable

from ..backend import Array, when
from ..backend.factor import Factor
from ..backend.loops import Ref
from .curvature import Curvature
from .gram import Gram
from .groups import GroupHessian
from .objective import Objective, Point
from .penalty import Penalty
from .quadratic import Quadratic


class KeptCurvature(Curvature):
    """A Gram matrix lasts until a step is slow, and its factor until the free set changes too."""

    def __init__(
        self, objective: Objective, bold: bool, start: Point, gram: Array, due: Array
    ) -> None:
        """``gram`` is the matrix for the first model, unless a new one is ``due``."""
        super().__init__(objective, bold)
        self.cheap = self.every_pass = False
        vector = objective.space.xp.zeros_like(start.theta)
        self.stored, self.due = Ref(gram), Ref(due)
        self.factor = Ref(Factor(objective.space.xp.zeros_like(gram), vector))
        self.free = Ref(vector != 0)  # the set that the factor is for
        self.factored = Ref(False)  # whether it is of the stored matrix

    def completed(self, point: Point) -> Point:
        return point

    def model(self, point: Point, penalty: Penalty, observed: Array | None = None) -> Quadratic:
        def renew() -> None:
            self.stored.value = self.objective.gram(point.theta, observed, True)
            self.factored.value = False

        when(self.due.value, renew, None)
        return self.last_model(point, penalty, observed)

    def last_model(self, point: Point, penalty: Penalty, observed: Array | None) -> Quadratic:
        return _KeptGram(self, penalty, point, observed is None)

    def is_best(self, observed: Array | None) -> Array:
        fresh = self.due.value  # until `learn` has seen the step
        return fresh if observed is None else ~observed & fresh

    def learn(
        self, old: Point, new: Point, before: Array, after: Array, length: Array, running: Array
    ) -> None:
        before, after = self._largest(old, before, after)
        self.due.value = (running & ((after > self.slow * before) | (length < 1))).any()


class _KeptGram(Gram):
    def __init__(self, kept: KeptCurvature, penalty: Penalty, point: Point, definite: bool) -> None:
        super().__init__(kept.stored.value, kept.objective, penalty, point, definite)
        self.kept = kept

    def softness(self, point: Point) -> Array:
        self.free, self.solver = self.kept.free.value, self.kept.factor.value
        return super().softness(point)

    def _factorize_masked(
        self, free: Array | None, bend: GroupHessian | None
    ) -> Callable[[Array], Array]:
        kept, mask = self.kept, True if free is None else free

        def renew() -> None:
            kept.factor.value = Gram._factorize_masked(self, free, bend)
            kept.free.value, kept.factored.value = mask, True

        when((mask != kept.free.value) | ~kept.factored.value, renew, None)
        return kept.factor.value
