"""The matvec layer: what the solver needs of a matrix, and adapters that provide it."""

from .base import MatrixLike
from .registry import as_operator, register_adapter

__all__ = ["MatrixLike", "as_operator", "register_adapter"]
