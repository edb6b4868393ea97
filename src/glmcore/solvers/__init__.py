"""Proximal Newton, and the coordinate sweep that it descends from. Start at `newton`."""

from .penalty import soft_threshold
from .textbook.coordinate import coordinate_sweep

__all__ = ["coordinate_sweep", "soft_threshold"]
