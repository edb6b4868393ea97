"""What R found for each case. ``python -m conformance.references`` makes the file anew."""

import json
from functools import cache
from pathlib import Path

FILE = Path(__file__).with_name("r.json")


@cache
def _stored():
    return json.loads(FILE.read_text())


def reference(case):
    """R's results, and under ``"penalty"`` the l1 and l2 that it used, in glmcore's terms."""
    return _stored()[case.name]
