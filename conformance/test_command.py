"""``python -m conformance`` reports what happened, for namespaces that it has never seen."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
# NumPy, except that its arrays are a millionth too large.
CROOKED = """
import numpy
from numpy import float32, float64

def asarray(values, **options):
    return numpy.asarray(values, **options) * 1.000001
"""


def command(folder, *arguments):
    paths = os.pathsep.join(map(str, [folder, ROOT, ROOT / "src"]))
    selection = ["--dtype", "float64", "-k", "test_operator_contract and dense"]
    done = subprocess.run(
        [sys.executable, "-m", "conformance", *arguments, *selection, "-p", "no:cacheprovider"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    return done.returncode, done.stdout


def test_a_failure_shows_in_every_form_of_the_table(tmp_path):
    (tmp_path / "crooked.py").write_text(CROOKED)
    backends = ["--backend=numpy", "--backend=crooked", "--backend=absent"]
    status, output = command(tmp_path, *backends, "--json=t.json", "--markdown=t.md")
    rows = {row["backend"]: row for row in json.loads((tmp_path / "t.json").read_text())}
    assert status == 1 and "1 FAILED" in output
    results = {name: row["result"] for name, row in rows.items()}
    assert results == {"numpy": "passed", "crooked": "FAILED", "absent": "skipped"}
    assert 0 < rows["numpy"]["error"] < rows["numpy"]["tolerance"]
    line = "| absent | float64 | dense | 0 | - | - | skipped: No module named 'absent' |"
    assert line in (tmp_path / "t.md").read_text()


def test_a_backend_that_was_asked_for_must_run(tmp_path):
    status, output = command(tmp_path, "--backend=strict:no_float64")
    assert status == 1 and "did not run: array_api_strict:no_float64" in output
    assert "skipped: cannot make an array" in output
