"""How much curvature to pay for.

Only the gradient has to be exact: any positive definite model leads to the same optimum. So a
Gram matrix comes from a sample of the rows, is corrected by BFGS, and is kept while it serves.
"""

import math
from typing import cast

from ..backend import Array, Space, is_traced, jitted, library, take_block
from ..backend.linalg import cholesky, diagonal, dot, times
from .blocks import blocks_pay, by_products
from .costs import (
    STEP,
    affords_a_matrix,
    gram_cost,
    has_cheap_gram,
    is_exact_for_good,
    outgrows_x,
    price_of_a_matrix,
    sample_stride,
)
from .gram import Gram
from .objective import Objective, Point
from .penalty import Penalty
from .products import Products
from .quadratic import Quadratic
from .renewal import SLOW, Make, Renewal

TALL = 20  # with more rows than this for each parameter, factorizing is cheap beside a pass
FAST = 1e-2  # the share of the KKT violation that a step with a new matrix leaves, along a path
NEAR = 1e-2  # a KKT cosine from which a step with an exact matrix gains over a digit
TRUSTED = 0.3  # an optimality from which the exact Hessian of a loss that is not convex is safe
CUT_SHORT = 0.1  # a step that must be cut below this length had a bad model, not just an old one
EXCUSES = 2  # slow steps with new matrices, after which the sample is to blame
GROWTH = 4  # of a sample that was to blame
PLAUSIBLE = 5  # BFGS ignores a step whose measured curvature is this far from the model's


class Curvature:
    """The source of quadratic models for one problem. It may outlive a penalty, along a path."""

    def __init__(self, objective: Objective, bold: bool = False) -> None:
        n, size = objective.n, objective.size
        self.objective = objective
        self.bold = bold  # whether to use an unsafe exact Hessian even far from the optimum
        self.traced = is_traced(objective.norms)  # where there is no memory from step to step
        is_jax = library(objective.space.xp) == "jax"
        self.compiles = is_jax and not self.traced and not objective.rows.remote
        self.cheap = self.traced or has_cheap_gram(objective)  # so that every pass forms one
        self.renewal: Renewal | None = None  # if the models are known only by their products
        if size > objective.gram_width and not self.cheap:
            self._use_products(spared=False)
        self.exact = not self.by_products and is_exact_for_good(objective)
        is_remote = objective.rows.remote and not self.by_products
        self.every_pass = (self.cheap or is_remote) and not self.exact
        # The matrix comes from every stride-th row.
        self.stride = 1 if self.cheap or self.exact else sample_stride(objective)
        self.sifts = not self.traced  # whether a wide problem may be solved on working sets
        self.may_block = (len(objective.widths) > 2 or size > n) and not self.cheap
        self.gram: Array | None = None
        self.kept: Quadratic | None = None
        self.sifted: tuple[Array, Curvature] | None = None  # the last working set
        self.fresh = False  # whether the matrix belongs to the current point
        self.on_path = False
        self.slow, self.slow_steps = SLOW, 0
        self.price, self.lost = math.inf, 0.0  # of a new matrix, and by the old one; in steps

    @property
    def by_products(self) -> bool:
        return self.renewal is not None

    def _use_products(self, spared: bool) -> None:
        """They may give way to a matrix that is affordable, or that they were to spare."""
        may_give_up = spared or affords_a_matrix(self.objective)
        self.renewal, self.stride = Renewal(self.objective, by_products, may_give_up), 1

    def for_a_path(self, penalties: int) -> None:
        """A matrix that serves many penalties is worth all rows, and is renewed when it has lost
        as much time as a new one costs.
        """
        objective, self.on_path = self.objective, True
        self.sifts = self.sifts and not objective.space.is_eager_cpu  # there it was screened
        is_local = (
            objective.space.is_eager_cpu and objective.reads_rows and not objective.rows.remote
        )
        if self.by_products or self.exact or not is_local:
            return
        if self.every_pass and gram_cost(objective) < 2 * STEP:
            return
        self.cheap = self.every_pass = False
        self.price = price_of_a_matrix(objective)
        if self.stride > 1 and self.price < 2 * penalties:
            self.stride, self.gram = 1, None

    def for_a_wave(self, make: Make) -> "Curvature":
        """No member pays for a Gram matrix of all columns: ``make`` gives the models."""
        self.on_path, self.stride = True, 1
        self.cheap = self.every_pass = self.sifts = self.may_block = False
        if self.objective.reads_rows:
            self.exact, self.renewal = False, Renewal(self.objective, make, may_give_up=False)
        return self

    def evaluate(self, theta: Array, observed: Array | None = None) -> Point:
        """A pass, which brings the Gram matrix along if that is cheap."""
        return self.objective.evaluate(theta, self.stride * self.every_pass, observed)

    def completed(self, point: Point) -> Point:
        """A start with the fields of every later point, as a trace needs."""
        if not self.traced:
            return point
        gram = self.objective.gram(point.theta, None, True) if point.gram is None else point.gram
        return point._replace(gram=gram, edge_rows=None)

    def forget(self) -> None:
        """Discard the matrix, because the next point is far from the last."""
        if not self.exact:
            self.gram = self.kept = self.sifted = None

    def block(self, index: Array) -> Array | None:
        """Those rows and columns of a matrix that is at hand: this one's, or its working set's."""
        if self.gram is not None or self.sifted is None:
            return None if self.gram is None else take_block(self.gram, index)
        (held, own), xp = self.sifted, self.objective.space.xp
        places = xp.searchsorted(held[:-1], index)
        return own.block(places) if bool(xp.all(xp.take(held, places) == index)) else None

    def matrix(self, point: Point, observed: Array | None = None) -> Array:
        """The Gram matrix that the next model will use."""
        if self.traced:
            return point.gram
        if self.gram is None:
            self.gram, self.fresh, self.kept = point.gram, True, None
            if self.gram is None:
                stride = 1 if self.every_pass else self.stride
                self.gram = self.objective.sample(stride).gram(point.theta, observed, True)
            if self.stride > 1 and not well_conditioned(self.gram):
                self.stride = 1  # a rare column may have vanished from the sample
                self.gram = self.objective.gram(point.theta, observed, True)
        return self.gram

    def model(self, point: Point, penalty: Penalty, observed: Array | None = None) -> Quadratic:
        if self.may_block:
            self._reconsider(penalty)
        last = self.kept
        if self.renewal is not None:
            self.kept = self.renewal.model(cast(Products | None, last), point, penalty, observed)
            self.fresh = self.fresh or self.kept is not last
            return self.kept
        gram = self.matrix(point, observed)
        if self.traced or self.kept is None or not self.kept.penalty.has_ridge_of(penalty):
            self.kept = Gram(gram, self.objective, penalty, point, observed is None)
        self.kept.penalty = penalty
        return self.kept

    def _reconsider(self, penalty: Penalty) -> None:
        """The first penalty may favour products. They may struggle, so that is asked only once.

        Groups use a matrix only for its products, and under a ridge it has more columns to
        factorize than X has rows. So it must not be dearer to read than X, if it takes many solves.
        """
        self.may_block = False
        if self.by_products:
            return
        is_tame = self.objective.loss.convex and self.objective.edges is None  # as products need
        is_ridge = penalty.l2 is not None and is_tame and (self.on_path or not self.exact)
        if blocks_pay(self.objective, penalty, self.stride):
            self._use_products(spared=False)
        elif (penalty.groups is not None or is_ridge) and outgrows_x(self.objective):
            self._use_products(spared=True)

    def last_model(self, point: Point, penalty: Penalty, observed: Array | None) -> Quadratic:
        """The model at the point where the steps ended."""
        return self.model(point, penalty, observed) if self.traced or not self.kept else self.kept

    def distrust(self, point: Point) -> Array | None:
        """`trust` before any step: no member, or None if the exact Hessian is always safe."""
        safe = self.objective.loss.convex and self.objective.by_rows and not self.bold
        return None if safe else point.loss < -math.inf

    def trust(self, optimality: Array, length: Array) -> Array | None:
        """The members that may use an unsafe exact Hessian.

        Near the optimum, after a whole step, it is safe after all and converges faster.
        """
        if self.bold:
            return length > 0
        if self.objective.loss.convex and self.objective.by_rows:
            return None
        return (optimality < TRUSTED) & (length == 1)

    def is_best(self, observed: Array | None) -> Array | bool:
        """Whether a failed step leaves no better model to try."""
        best = (self.fresh or self.traced) and self.stride == 1
        return best if observed is None else ~observed & best

    def learn(
        self, old: Point, new: Point, before: Array, after: Array, length: Array, running: Array
    ) -> None:
        """Keep, correct or discard the matrix, given the KKT violations before and after a step."""
        objective, xp = self.objective, self.objective.space.xp
        if self.renewal is not None:
            before, after = self._largest(old, before, after)
            if not self.renewal.learn(cast(Products, self.kept), after / before, length, running):
                self.renewal = self.kept = None
            self.fresh = False
            return
        if self.exact or not objective.reads_rows:
            return
        gram, self.gram = self.gram, None
        if self.every_pass and self.stride == 1:
            return
        before, after = self._largest(old, before, after)
        if self.every_pass:
            if bool(xp.any(running & ((before < NEAR) & (10 * after > before) | (length < 1)))):
                self.stride = 1
        elif self._has_lost_its_price(after / before, running):
            self.lost = 0.0
        elif bool(xp.any(running & ((after > self.slow * before) | (length < 1)))):
            shortest = float(xp.min(xp.where(running, length, 1.0)))
            self.slow_steps += self.fresh
            if self.slow_steps > EXCUSES or shortest < CUT_SHORT:
                self.stride = max(self.stride // GROWTH, 1) if shortest else 1
                self.slow_steps = 1
        elif objective.n > TALL * objective.size:
            self.gram, self.kept, self.slow_steps = _corrected(gram, old, new, objective), None, 0
        else:
            self.gram = gram
        self.fresh = False

    def _largest(self, point: Point, *violations: Array) -> list[Array]:
        """The largest entry of each, as a cosine."""
        objective = self.objective
        scale = objective.norms * objective.per_parameter(point.score)
        return [objective.space.xp.max(v / scale, axis=-1, keepdims=True) for v in violations]

    def _has_lost_its_price(self, left: Array, running: Array) -> bool:
        """``left`` is the share of the KKT violation that the last step left."""
        if self.price == math.inf or self.stride > 1:
            return False
        xp = self.objective.space.xp
        worst = float(xp.max(xp.where(running & (left < 1), left, 0.0)))
        self.lost = (
            0.0 if self.fresh else self.lost + 1 - math.log(max(worst, FAST)) / math.log(FAST)
        )
        return self.lost > self.price


def _corrected(gram: Array, old: Point, new: Point, objective: Objective) -> Array:
    """Rescale to the new total curvature, and then match the gradient's change (BFGS)."""
    xp, step, change = objective.space.xp, new.theta - old.theta, new.gradient - old.gradient
    growth = new.stiffness / old.stiffness
    if objective.alike is not None:  # the predictors' common shift must stay flat
        growth = xp.mean(growth, axis=-1, keepdims=True) + 0 * growth
    growth = xp.sqrt(objective.per_parameter(growth))
    gram = gram * (growth[..., None] * growth[..., None, :])
    image = times(gram, step)
    modelled, measured = dot(step, image), dot(step, change)
    plausible = (PLAUSIBLE * measured > modelled) & (measured < PLAUSIBLE * modelled)
    added = xp.where(plausible, change / xp.sqrt(measured), 0.0)
    removed = xp.where(plausible, image / xp.sqrt(modelled), 0.0)
    return (
        gram + added[..., None] * added[..., None, :] - removed[..., None] * removed[..., None, :]
    )


def well_conditioned(gram: Array) -> bool:
    """Whether each column clearly adds a direction to those before it."""
    factor = cholesky(gram)
    return factor is not None and bool(_has_clear_pivots(factor, gram))


@jitted
def _has_clear_pivots(factor: Array, gram: Array) -> Array:
    space = Space.of(gram)
    return space.xp.all(diagonal(factor) ** 2 / diagonal(gram) > math.sqrt(space.eps))
