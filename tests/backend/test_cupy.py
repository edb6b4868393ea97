"""What can be checked of CuPy with no GPU: that each name and keyword in the source exists.

These tests read signatures and make no arrays, so they say nothing about results.
"""

import ast
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import glmcore
from glmcore.backend import library, special

cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
xp = importlib.import_module("array_api_compat.cupy")
sparse = importlib.import_module("cupyx.scipy.sparse")

OTHERS = ("numpy", "jax", "torch", "array_api_strict")
SOURCE = Path(glmcore.__file__).parent


def in_namespace(node):
    """``["linalg", "solve"]`` for ``xp.linalg.solve``, however xp is reached; else None."""
    path = []
    while isinstance(node, ast.Attribute) and node.attr != "xp":
        path, node = [node.attr, *path], node.value
    named = node.func if isinstance(node, ast.Call) else node
    root = getattr(named, "id", getattr(named, "attr", None))
    return path if path and root == ("namespace" if named is not node else "xp") else None


def for_other_libraries(node):
    """The statements that this node keeps from CuPy."""
    if isinstance(node, ast.If):
        test = ast.unparse(node.test)
        names_one = any(f"== '{name}'" in test for name in OTHERS)
        return node.body if names_one and " or " not in test and "not " not in test else []
    return node.body if getattr(node, "name", None) == "_padded_nonzero" else []


def uses():
    """Each place where the source reads the namespace: its path there, and the call if any."""
    for file in sorted(SOURCE.rglob("*.py")):
        pending = [ast.parse(file.read_text(encoding="utf-8"))]
        while pending:
            node = pending.pop()
            call = node if isinstance(node, ast.Call) else None
            if path := in_namespace(call.func if call else node):
                yield f"{file.relative_to(SOURCE)}:{node.lineno}", path, call
            skipped = for_other_libraries(node)
            pending += [child for child in ast.iter_child_nodes(node) if child not in skipped]


def check_call(function, count, keywords=()):
    """Raise TypeError unless ``function`` takes ``count`` arguments and these keywords."""
    if isinstance(function, cupy.ufunc):
        if count != function.nin or keywords:
            raise TypeError(f"it takes {function.nin} operands")
        return
    signature = inspect.signature(function)
    bound = signature.bind(*[None] * count, **dict.fromkeys(keywords))
    # array-api-compat hands what it does not know on to CuPy's function of the same name.
    if passed_on := bound.arguments.get("kwargs"):
        inspect.signature(getattr(cupy, function.__name__)).bind_partial(**passed_on)


def test_every_use_of_the_namespace():
    faults, seen = [], set()
    for where, path, call in uses():
        seen.add(".".join(path))
        try:
            found = xp
            for name in path:
                found = getattr(found, name)
            if call and not any(isinstance(argument, ast.Starred) for argument in call.args):
                check_call(found, len(call.args), [k.arg for k in call.keywords if k.arg])
        except (AttributeError, TypeError) as error:
            faults.append(f"{where}: {'.'.join(path)}: {error}")
    assert not faults, "\n".join(faults)
    assert {"where", "take", "linalg.cholesky", "isdtype"} <= seen


@pytest.mark.parametrize(
    ("function", "count", "keywords"),
    [("nonzero", 1, ["size"]), ("exp", 2, []), ("sum", 1, ["dim"])],
)
def test_the_check_notices_a_wrong_call(function, count, keywords):
    with pytest.raises(TypeError):
        check_call(getattr(xp, function), count, keywords)


def test_the_branches_for_cupy():
    assert library(xp) == "cupy"
    assert list(inspect.signature(cupy.bincount).parameters) == ["x", "weights", "minlength"]
    cupyx = importlib.import_module("cupyx")
    check_call(cupyx.errstate, 0, ["linalg"])
    # Importing cupyx.scipy.linalg loads cuBLAS, so its source is read instead.
    files = (Path(cupyx.__file__).parent / "scipy" / "linalg").glob("*.py")
    nodes = (node for file in files for node in ast.parse(file.read_text(encoding="utf-8")).body)
    (solve,) = (node for node in nodes if getattr(node, "name", None) == "solve_triangular")
    assert [argument.arg for argument in solve.args.args][:4] == ["a", "b", "trans", "lower"]
    assert issubclass(np.linalg.LinAlgError, ValueError)  # which CuPy raises too
    functions = importlib.import_module(special._SPECIAL_MODULES["cupy"])
    own = [f for f in vars(special).values() if getattr(f, "__module__", "") == special.__name__]
    wrapped = [f.__name__ for f in own if hasattr(f, "__wrapped__")]
    assert len(wrapped) >= 3
    for name in wrapped:
        check_call(getattr(functions, name), 1)


def test_arrays_devices_and_dtypes():
    for name in ("mT", "T", "get", "device", "strides", "astype", "__matmul__", "__abs__"):
        assert hasattr(cupy.ndarray, name), name
    assert hasattr(cupy.cuda.Device, "__enter__")
    assert cupy.cuda.Device(0) == cupy.cuda.Device(0) != cupy.cuda.Device(1)
    space = glmcore.backend.Space(xp, cupy.cuda.Device(0), xp.float32)
    assert space.widest.dtype == xp.float64
    assert (space.eps, space.tiny) == (2.0**-23, 2.0**-126)
    assert not space.is_eager_cpu


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_compressed_matrices(form):
    kinds = [
        getattr(sparse, f"{form}_{k}") for k in ("matrix", "array") if f"{form}_{k}" in dir(sparse)
    ]
    assert kinds
    for kind in kinds:
        assert kind.format == form
        assert issubclass(kind, (sparse.spmatrix, getattr(sparse, "sparray", ())))
        constructors = [vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)]
        assert any("shape" in inspect.signature(each).parameters for each in constructors)
        for name in ("tocsr", "tocsc", "toarray", "copy", "sum_duplicates"):
            check_call(getattr(kind, name), 1)
        for name in ("T", "dtype", "has_canonical_format", "__getitem__", "__matmul__"):
            assert hasattr(kind, name), name
    check_call(sparse.coo_matrix.tocsr, 1)
    check_call(sparse.dia_matrix.tocsr, 1)
