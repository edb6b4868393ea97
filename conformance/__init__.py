"""The conformance suite. Run it with ``python -m conformance``; see docs/reference/conformance.md."""
