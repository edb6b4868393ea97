"""The fitting functions: one file or folder a model."""
