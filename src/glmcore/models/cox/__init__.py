"""The cox model."""
