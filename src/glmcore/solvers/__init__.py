"""Proximal Newton with working sets, and the coordinate sweep that it descends from."""

from .penalty import soft_threshold
from .textbook.coordinate import coordinate_sweep

__all__ = ["coordinate_sweep", "soft_threshold"]
