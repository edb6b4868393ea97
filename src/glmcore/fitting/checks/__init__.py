"""The checks after a solve. `run` has their list."""
