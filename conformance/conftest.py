"""Spreads the tests over targets and kinds of matrix, and labels each with its row of the table."""

import pytest

from .grid import cases_for, is_toured
from .matrices import kinds_for
from .targets import DTYPES, Target, Unavailable, targets


def pytest_addoption(parser):
    group = parser.getgroup("conformance")
    group.addoption("--backend", action="append", help="a namespace, or namespace:device")
    group.addoption("--dtype", action="append", choices=DTYPES)
    group.addoption("--full", action="store_true", help="every case on every target and operator")


def pytest_generate_tests(metafunc):
    names = [name for name in ("target", "kind", "case") if name in metafunc.fixturenames]
    if "target" not in names:
        return
    option = metafunc.config.getoption
    rows = [(target,) for target in targets(option("backend", None), option("dtype", None))]
    if metafunc.definition.path.stem in ("test_tour", "test_shortcuts"):
        rows = [row for row in rows if is_toured(*row, bool(option("backend", None)))]
    if "kind" in names:
        rows = [(target, kind) for (target,) in rows for kind in kinds_for(target)]
    if "case" in names:
        rows = [(*row, case) for row in rows for case in cases_for(*row, option("full", False))]
    metafunc.parametrize(names, rows, ids=["-".join(map(str, row)) for row in rows])


def pytest_itemcollected(item):
    """Label the test now, so that one which is skipped or crashes is in the table too."""
    given = getattr(getattr(item, "callspec", None), "params", {})
    topic = f"({item.path.stem.removeprefix('test_')})"
    if isinstance(given.get("target"), Target):
        other = {"(tour)": "(public names)", "(shortcuts)": topic}.get(topic, "(families)")
        operator = given["kind"].name if "kind" in given else other
        row = given["target"].backend, given["target"].dtype, operator
    else:
        row = "claims", "float64", topic
    item.user_properties.append(("row", row))


@pytest.fixture
def place(target, request):
    """The open target. Call it to make an array."""
    kind = request.node.callspec.params.get("kind")
    if kind is not None and kind.needs:
        pytest.importorskip(kind.needs, reason=f"{kind.needs} is not installed")
    try:
        with target.open() as opened:
            if kind is not None:
                opened.require_indices()
            yield opened
    except Unavailable as reason:
        pytest.skip(str(reason))


@pytest.fixture
def within(request):
    """``within(what, error, tolerance)`` asserts that, and keeps the worst for the table."""
    properties, worst = request.node.user_properties, -1.0

    def check(what, error, tolerance):
        nonlocal worst
        if not error / tolerance <= worst:
            worst = error / tolerance
            properties[:] = [item for item in properties if item[0] != "worst"]
            properties.append(("worst", (float(error), float(tolerance))))
        assert error <= tolerance, f"{what}: the error is {error:.3g}, over {tolerance:.3g}"

    return check
