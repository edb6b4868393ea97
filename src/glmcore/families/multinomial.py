"""One of K classes, with a probability that is proportional to the exponential of its predictor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, ClassVar

from ..backend import Array, Space, concat_last, namespace, take_block
from ..backend.linalg import add_diagonal, diagonal, total
from ..operators.dense import Dense, densify
from ..operators.rows import Chunk
from ..operators.shared import Shared, Stacked, stacked, with_axes
from .base import Coupled, RelativeLoss, Terms
from .links import Link, Logit

NARROW = 40  # for designs of fewer columns, a block for each pair costs more in calls than in work


@dataclass(frozen=True)
class Multinomial:
    """The family ``"multinomial"``, with its options.

    Parameters
    ----------
    grouped
        Whether ``l1`` selects a column for all classes at once. It then weighs the norm of the
        column's K coefficients, and not the sum of their sizes.
    classes
        The labels, in the order that the result is to have; the first is the reference. By default
        they are those of y, sorted, or in the order that a categorical declares. Under ``jax.jit``
        labels cannot be looked at, so they must be given here.

    Examples
    --------
    >>> from glmcore import fit
    >>> family = Multinomial(classes=["none", "mild", "severe"])
    >>> fit([[0.0]] * 4, ["mild", "none", "none", "severe"], family, l2=1).predict([[0.0]]).round(6)
    array([[0.5 , 0.25, 0.25]])
    """

    grouped: bool = False
    classes: Any = None

    name: ClassVar[str] = "multinomial"
    has_dispersion: ClassVar[bool] = False
    link: ClassVar[Link] = Logit()

    def __post_init__(self) -> None:
        if self.grouped not in (False, True):
            raise ValueError(f"grouped is {self.grouped!r}, but must be True or False")
        object.__setattr__(self, "grouped", bool(self.grouped))
        if self.classes is None:
            return
        given = self.classes.tolist() if hasattr(self.classes, "tolist") else self.classes
        is_list = isinstance(given, list | tuple | range)
        labels = tuple(x.item() if hasattr(x, "item") else x for x in given) if is_list else ()
        if len(labels) < 2 or len(set(labels)) < len(labels):
            raise ValueError(
                f"classes is {self.classes!r}, but must list two or more different labels"
            )
        object.__setattr__(self, "classes", labels)

    def __str__(self) -> str:
        count = "" if self.classes is None else f", {len(self.classes)} classes"
        return f"multinomial{count}" + ", grouped" * self.grouped

    @property
    def distribution(self) -> "Multinomial":
        """It has only one link, and so is its own distribution."""
        return self

    def contains(self, y: Array) -> Array:
        """Where ``y`` is the position of a class."""
        return y >= 0

    def mean_interval(self, eta: Array, reach: Array) -> tuple[Array, Array]:
        """The least and greatest probability for log odds within ``reach`` of ``eta``."""
        return self.link.inverse(eta - reach), self.link.inverse(eta + reach)


def log_softmax(etas: Array) -> Array:
    """The log probabilities, from the predictors ``(K, ...)``."""
    shifted, _, _, rest = _exponentials(etas)
    return shifted - namespace(etas).log1p(rest)


def _exponentials(etas: Array) -> tuple[Array, ...]:
    """``etas`` less their largest; where that is; the other exponentials; and the total less 1."""
    xp = namespace(etas)
    shifted = etas - xp.max(etas, axis=0)
    top = xp.astype(shifted == 0, etas.dtype)
    lower = xp.exp(shifted) - top
    return shifted, top, lower, xp.sum(lower, axis=0) + (xp.sum(top, axis=0) - 1)


@dataclass(frozen=True)
class Softmax(RelativeLoss):
    """The `Loss` ``log(sum(exp(eta))) - y . eta``, where ``y (K, ..., n)`` holds shares.

    With a ``reference`` the first class's predictor is zero, and only the others are given.
    """

    reference: bool
    unit = 1.0
    convex = True

    def whole(self, etas: Sequence[Array]) -> Array:
        """The predictors of all classes, ``(K, ..., n)``."""
        stack = stacked(etas)
        xp = namespace(stack)
        return xp.concat([xp.zeros_like(stack[:1, ...]), stack]) if self.reference else stack

    def evaluate(self, y: Array, etas: Sequence[Array]) -> Terms:
        xp, (y, stack) = namespace(y), _alike(y, self.whole(etas))
        shifted, top, lower, rest = _exponentials(stack)
        loss = xp.log1p(rest) - xp.sum(y * shifted, axis=0)
        # The probability, less 1 for the likeliest class: 1 - p would lose its digits there.
        gap = (lower - top * rest) / (1 + rest)
        own = slice(int(self.reference), None), ...
        gap, top = gap[own], top[own]
        # Adding a number to every predictor changes nothing, so a step's model gets some curvature
        # in that direction, as this share of the rest. Less would pass for collinearity.
        damping = 0.0 if self.reference else Space.of(stack).eps ** 0.25
        exact, damped = _Covariance(gap, top, 0.0), _Covariance(gap, top, damping)
        return Terms(loss, Stacked(gap + (top - y[own])), exact, damped)

    def escape(self, y: Array) -> Sequence[Array]:
        xp, y = namespace(y), y[int(self.reference) :, ...]
        return Stacked(xp.astype(y == 1, y.dtype) - xp.astype(y == 0, y.dtype))

    def margins(self, y: Array, changes: Sequence[Array]) -> list[Array]:
        """A row's loss never rises if no class gains on one that was seen in it."""
        xp, (y, stack) = namespace(y), _alike(y, self.whole(changes))
        most, least = xp.max(stack, axis=0), xp.min(stack, axis=0)
        seen = xp.min(xp.where(y > 0, stack, most), axis=0)
        return [seen - most, seen - least]

    def deviance(self, y: Array, etas: Sequence[Array]) -> Array:
        """Of each row, for a unit of weight."""
        xp, (y, stack) = namespace(y), _alike(y, self.whole(etas))
        ratios = xp.log(xp.where(y > 0, y, 1.0)) - log_softmax(stack)
        return 2 * xp.maximum(xp.sum(xp.where(y > 0, y * ratios, 0.0), axis=0), 0.0)


def _alike(y: Array, stack: Array) -> tuple[Array, Array]:
    return with_axes(y, stack.ndim), with_axes(stack, y.ndim)


class _Covariance(Coupled):
    """``diag(p) - p p'``, plus ``damping`` times its trace times ``a a'``.

    The ``a`` are the classes' shares of the curvature, so that a rare class is not drowned. The
    damping shrinks with the least share, or steps would crawl where one class is all but separated.
    """

    def __init__(self, gap: Array, top: Array, damping: float) -> None:
        self.gap, self.top, self.count = gap, top, gap.shape[0]
        self.xp, self.damping = namespace(gap), damping

    @cached_property
    def p(self) -> Array:
        return self.gap + self.top

    @cached_property
    def variances(self) -> Array:
        size = abs(self.gap)  # which is p or 1 - p
        return size * (1 - size)

    @cached_property
    def added(self) -> Array:
        return self.rate * self.xp.sum(self.variances, axis=0)

    @cached_property
    def rate(self) -> Array:
        least = self.count * self.xp.min(self.shares, axis=0)
        return self.damping * self.xp.maximum(least, self.damping**1.4)

    @cached_property
    def shares(self) -> Array:
        xp = self.xp
        sums = total(xp.where(self.variances > 0, self.variances, 0.0))  # a NaN has no weight
        return sums / (xp.sum(sums, axis=0) + Space.of(sums).tiny)

    def __getitem__(self, k: int) -> Sequence[Array]:
        return _Row(self, range(self.count)[k])

    def diagonal(self) -> Sequence[Array]:
        return Stacked(
            self.variances + self.added * self.shares**2 if self.damping else self.variances
        )

    def times(self, changes: Sequence[Array]) -> Sequence[Array]:
        stack = stacked(changes)
        p = with_axes(self.p, stack.ndim)
        image = p * (stack - self.xp.sum(p * stack, axis=0))
        if self.damping:
            shares = with_axes(self.shares, stack.ndim)
            image = image + shares * (self.added * self.xp.sum(shares * stack, axis=0))
        return Stacked(image)

    def total(self, chunk: Chunk) -> Array:
        """Its weighted sum over the rows, ``(K, K)``. There must be no batch."""
        between = -chunk.weigh(self.p) @ self.xp.where(self.p > 0, self.p, 0.0).mT
        matrix = add_diagonal(between, chunk.total(self.variances)[:, 0] - diagonal(between))
        return matrix + chunk.total(self.added) * self.shares * self.shares.mT

    def gram(self, chunk: Chunk) -> Array:
        designs = chunk.designs
        if isinstance(designs, Shared):
            return self._of_one_design(chunk, designs)
        if chunk.sliceable and sum(X.shape[-1] for X in designs) < NARROW * self.count:
            return self._of_narrow_designs(chunk)
        return chunk.gram([self[k] for k in range(self.count)])

    def _of_narrow_designs(self, chunk: Chunk) -> Array:
        """The blocks off the diagonal are one Gram matrix, of each design times its p."""
        space, xp, p = chunk.leading.space, self.xp, self.p
        arrays = [densify(X).array for X in chunk.designs if X.shape[-1]]
        owners = [k for k, X in enumerate(chunk.designs) for _ in range(X.shape[-1])]
        A, owner = concat_last(arrays), space.indices(owners)
        scaled = A * xp.moveaxis(xp.take(p, owner, axis=0), 0, -1)
        scaled = scaled if chunk.live is None else xp.where(chunk.live[..., None], scaled, 0.0)
        between = -Dense(scaled, space).gram(chunk.prior())
        if self.damping:
            shares = xp.moveaxis(xp.take(self.shares, owner, axis=0), 0, -1)
            between = between + shares.mT * shares * Dense(A, space).gram(chunk.weigh(self.added))
        return xp.where(owner[:, None] == owner, chunk.block_gram(self.diagonal()), between)

    def _of_one_design(self, chunk: Chunk, designs: Shared) -> Array:
        xp, order = self.xp, range(self.count)
        # Each block is a Gram matrix of the one design, or off the diagonal minus one.
        space, p = designs.X.space, self.p
        weights = xp.concat([self.variances, *(p[k, ...] * p[k + 1 :, ...] for k in order[:-1])])
        blocks = designs.X.gram(chunk.weigh(weights))
        blocks = xp.concat([blocks[: self.count, ...], -blocks[self.count :, ...]])
        place = {pair: at for at, pair in enumerate([*zip(order, order), *combinations(order, 2)])}
        at = space.indices([place[min(k, m), max(k, m)] for k in order for m in order])
        table = xp.take(blocks, at, axis=0)
        if self.damping:
            both = self.rate * self.shares[:, None, ...] * self.shares
            both = with_axes(xp.reshape(both, (-1, *both.shape[2:], 1)), table.ndim)
            table = table + both * xp.sum(blocks[: self.count, ...], axis=0)
        table = xp.reshape(table, (self.count, self.count, *table.shape[1:]))
        table = xp.moveaxis(table, (0, 1), (-4, -2))
        size = self.count * designs.X.shape[-1]
        matrix = xp.reshape(table, (*table.shape[:-4], size, size))
        return matrix if designs.used is None else take_block(matrix, designs.used)


class _Row(Sequence[Array]):
    def __init__(self, matrix: _Covariance, k: int) -> None:
        self.matrix, self.k = matrix, k

    def __len__(self) -> int:
        return int(self.matrix.count)

    def __getitem__(self, m: Any) -> Array:
        own, k, m = self.matrix, self.k, range(len(self))[m]
        entry = own.variances[k, ...] if k == m else -own.p[k, ...] * own.p[m, ...]
        return entry + own.added * own.shares[k, ...] * own.shares[m, ...] if own.damping else entry
