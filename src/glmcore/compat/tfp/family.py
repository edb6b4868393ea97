"""The classes from which users make families of their own."""

import re
from collections.abc import Callable
from typing import Any

from ...backend import Array, Space, WithSettings, compute_context
from ...backend.autodiff import gradient_space, value_and_slope
from ...families.calculus import central_difference
from ...operators.host import as_real


class ExponentialFamily(WithSettings):
    """A distribution whose mean is a function of the linear response.

    A subclass defines ``_call(r)``, which returns ``(mean, variance, grad_mean)``, and for
    `log_prob` also ``_log_prob(response, r)``. Or it defines only ``_as_distribution(r)``, which
    returns a distribution of PyTorch, SciPy or any library with ``mean``, ``variance`` and
    ``log_prob``. Then ``grad_mean`` comes from autodiff, or on NumPy from a central difference.

    Examples
    --------
    >>> class SquareRootPoisson(ExponentialFamily):
    ...     def _call(self, r):
    ...         return r**2, r**2, 2 * r
    >>> SquareRootPoisson()([3.0])
    (array([9.]), array([9.]), array([6.]))
    """

    def __init__(self, name: str | None = None) -> None:
        self._name = name

    @property
    def name(self) -> str:
        """The name that was given, or else the class's in snake case."""
        words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", type(self).__name__)
        return getattr(self, "_name", None) or words.lower()

    def __repr__(self) -> str:
        return f"<glmcore.compat.tfp.{type(self).__name__} {self.name!r}>"

    def __call__(
        self, predicted_linear_response: Any, name: str | None = None
    ) -> tuple[Array, Array, Array]:
        """The mean, the variance and the mean's derivative, entry by entry."""
        space, r = self._linear(predicted_linear_response)
        with compute_context(space):
            return self._call(r)

    def log_prob(
        self, response: Any, predicted_linear_response: Any, name: str | None = None
    ) -> Array:
        """The log-probability of each response, with its normalizing constant."""
        space, r = self._linear(predicted_linear_response, response)
        with compute_context(space):
            return self._log_prob(space.asarray(as_real(response, "response")), r)

    def as_distribution(self, predicted_linear_response: Any, name: str | None = None) -> Any:
        """The distribution of the response."""
        return self._as_distribution(self._linear(predicted_linear_response)[1])

    def _linear(self, value: Any, response: Any = None) -> tuple[Space, Array]:
        r = as_real(value, "predicted_linear_response")
        space = gradient_space(r, response, *vars(self).values()) or Space.of(r)
        return space, space.asarray(r)

    def _call(self, r: Array) -> tuple[Array, Array, Array]:
        def mean_at(t: Array) -> Array:
            return Space.of(t).asarray(_moment(self.as_distribution(t), "mean"))

        space, found = Space.of(r), value_and_slope(mean_at, r)
        if found is None:  # a difference loses digits, so take it where there are most
            found = mean_at(r), central_difference(mean_at, space.widest.asarray(r), 1.0, True)
        variance = _moment(self.as_distribution(r), "variance", "var")
        return found[0], space.asarray(variance), space.asarray(found[1])

    def _log_prob(self, response: Array, r: Array) -> Array:
        return _member(self.as_distribution(r), "log_prob", "logpmf", "logpdf")(response)

    def _as_distribution(self, r: Array) -> Any:
        raise NotImplementedError(
            f"{type(self).__name__} defines no _as_distribution; define it, or else _call for "
            "fits and _log_prob for log_prob"
        )


class CustomExponentialFamily(ExponentialFamily):
    """A family from a distribution and an inverse link.

    Parameters
    ----------
    distribution_fn
        Takes the mean, and returns a distribution as `ExponentialFamily` describes.
    linear_model_to_mean_fn
        Takes the linear response, and returns the mean; or an object whose ``forward`` does.

    Examples
    --------
    >>> import numpy as np, scipy.stats
    >>> model = CustomExponentialFamily(scipy.stats.poisson, np.exp)
    >>> model.log_prob([0.0], [0.0])
    array([-1.])
    """

    def __init__(
        self,
        distribution_fn: Callable[[Array], Any],
        linear_model_to_mean_fn: Any,
        name: str | None = None,
    ) -> None:
        super().__init__(name)
        self.distribution_fn = distribution_fn
        self.linear_model_to_mean_fn = getattr(
            linear_model_to_mean_fn, "forward", linear_model_to_mean_fn
        )

    def _as_distribution(self, r: Array) -> Any:
        return self.distribution_fn(self.linear_model_to_mean_fn(r))


def _member(distribution: Any, *names: str) -> Any:
    for name in names:
        if hasattr(distribution, name):
            return getattr(distribution, name)
    raise TypeError(f"the distribution is a {type(distribution).__name__}, which has no {names[0]}")


def _moment(distribution: Any, *names: str) -> Array:
    """A moment, which some libraries offer as a method and others as a property."""
    moment = _member(distribution, *names)
    return moment() if callable(moment) else moment
