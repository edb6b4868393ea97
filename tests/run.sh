#!/usr/bin/env bash
# Sets up .venv with PyTorch, JAX and array-api-strict, and runs every test. Arguments go to pytest.
# With --quick it takes about two minutes: a few cases of each test, without JAX and Dask.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
.venv/bin/python -m pip install --quiet --editable ".[test]"
.venv/bin/python -c "import array_api_strict, jax, torch"
.venv/bin/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
