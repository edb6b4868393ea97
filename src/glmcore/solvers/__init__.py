"""Proximal Newton with working sets, and the coordinate sweep that it descends from."""
