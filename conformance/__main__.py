"""Run the conformance suite, and print the worst error for each backend, dtype and operator."""

import argparse
import sys
from pathlib import Path

import pytest

from .grid import is_toured
from .table import Table
from .targets import targets

HERE = Path(__file__).parent
BACKEND_TESTS = ("test_contracts.py", "test_agreement.py")
CLAIM_TESTS = (
    "test_identities.py",
    "test_optimizer.py",
    "test_invariance.py",
    "test_mixtures.py",
    "test_faults.py",
)


def parse(argv):
    parser = argparse.ArgumentParser(
        "python -m conformance",
        description=__doc__,
        epilog="Other arguments go to pytest, as in -k poisson, -x or -n 2.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--backend",
        action="append",
        default=[],
        metavar="NAMESPACE[:DEVICE]",
        help="numpy, torch, jax, strict, cupy or any importable array namespace; may be repeated. "
        "torch:stand-in, torch:mps-stand-in and cupy:stand-in imitate GPUs",
    )
    parser.add_argument("--dtype", action="append", default=[], choices=("float64", "float32"))
    parser.add_argument("--full", action="store_true", help="every case on every operator")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="also write the table here")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the table here")
    options, rest = parser.parse_known_args(argv)
    for path in (options.markdown, options.json):
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            parser.error(f"cannot write {path}: name a file in a folder that exists")
    return options, rest


def main(argv=None):
    options, rest = parse(argv)
    files = BACKEND_TESTS if options.backend else BACKEND_TESTS + CLAIM_TESTS
    asked = targets(options.backend, options.dtype)
    files += ("test_tour.py",) * any(is_toured(target, bool(options.backend)) for target in asked)
    arguments = [str(HERE / name) for name in files] + ["-q", "--tb=short"]
    arguments += [f"--backend={name}" for name in options.backend]
    arguments += [f"--dtype={name}" for name in options.dtype] + ["--full"] * options.full
    table = Table()
    status = pytest.main(arguments + rest, plugins=[table])

    print("\n" + table.text(), end="")
    for path, write in ((options.markdown, table.markdown), (options.json, table.json)):
        if path is not None:
            path.write_text(write())
    if status == 0 and options.backend:
        ran = {row.backend for row in table.rows if row.passed}
        if idle := sorted({row.backend for row in table.rows} - ran):
            print(f"\nasked for, but did not run: {', '.join(idle)}")
            return 1
    return int(status)


if __name__ == "__main__":
    sys.exit(main())
