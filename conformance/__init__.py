"""The conformance suite. Run it with ``python -m conformance``; see docs/conformance.md."""
