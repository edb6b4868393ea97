"""The matvec layer: what the solver needs of a matrix, and adapters that provide it."""

from .base import MatrixLike
from .registry import as_operator as as_operator
from .registry import register_adapter

__all__ = ["MatrixLike", "register_adapter"]
