#!/usr/bin/env bash
# Sets up .venv, and fits a real data set.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
.venv/bin/python -m pip install --quiet --editable ".[examples]"
.venv/bin/python docs/demo.py
