"""Proximal Newton with working sets, and the coordinate sweep that it descends from."""

from .coordinate import coordinate_sweep, soft_threshold

__all__ = ["coordinate_sweep", "soft_threshold"]
