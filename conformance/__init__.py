"""The conformance suite: run ``python -m conformance``, and see docs/reference/conformance.md."""
