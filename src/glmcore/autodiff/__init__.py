"""Gradients through a fit, and fits under JAX's transformations."""
