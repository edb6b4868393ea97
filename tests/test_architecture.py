"""The layers, what the import loads, and the public interface."""

import ast
import graphlib
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import glmcore

SOURCE = Path(glmcore.__file__).parent
LAYERS = ["backend", "operators", "families", "solvers", "tables", "data", "fitting", "results"]
LAYERS += ["autodiff", "models", "compat", "testing"]
PUBLIC = ["", ".families", ".solvers", ".testing"]
PUBLIC += [".compat.tfp", ".compat.statsmodels", ".compat.sklearn"]
PUBLIC += [f".compat.statsmodels.{name}" for name in ("families", "families.links", "formula.api")]
# What a family offers the solver. It is left out of the reference page, and may change.
INTERNAL = {"convex", "convex_links", "escape", "evaluate", "least_loss", "log_terms", "mean"}
INTERNAL |= {"mean_interval", "start", "symmetric", "edges", "weighted_saturated", "with_shape"}
INTERNAL |= {"quadratic"}
# What a family that is its own distribution has in order to pass for a `Family`.
STAND_IN = {"contains", "distribution", "has_dispersion", "link", "name"}
PINNED = Path(__file__).with_name("public_interface.txt")


def imports(file):
    package = ["glmcore", *file.relative_to(SOURCE).parts[:-1]]
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = base + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    banned = {"torch", "jax", "cupy", "cupyx", "dask", "statsmodels", "tensorflow"}
    if layer in ("backend", "operators"):
        banned = set()
    elif layer in ("families", "solvers"):
        banned |= {"numpy", "scipy"}
    files = [*SOURCE.glob(f"{layer}/**/*.py"), *SOURCE.glob(f"{layer}.py")]
    assert files
    for file in files:
        for module in imports(file):
            assert module[0] not in banned, (file, module)
            if module[0] == "glmcore":
                assert module[1] in LAYERS[: LAYERS.index(layer) + 1], (file, module)


def module_of(parts):
    """The file that an import's dotted name leads to, or None if it is another library's."""
    while parts[:1] == ["glmcore"]:
        path = SOURCE.joinpath(*parts[1:])
        for file in (path.with_suffix(".py"), path / "__init__.py"):
            if file.is_file():
                return file
        parts = parts[:-1]
    return None


def test_no_imports_form_a_circle():
    """Those inside functions and under TYPE_CHECKING count too."""
    files = list(SOURCE.rglob("*.py"))
    graph = {file: {*map(module_of, imports(file))} - {None, file} for file in files}
    assert sum(map(len, graph.values())) > len(files)
    graphlib.TopologicalSorter(graph).prepare()


def test_the_solver_does_not_lean_on_the_textbook():
    for file in {*SOURCE.glob("solvers/**/[!_]*.py")} - {*SOURCE.glob("solvers/textbook/*")}:
        assert not [module for module in imports(file) if "textbook" in module], file


def test_the_core_imports_no_shortcut():
    names = "newton objective scaling penalty group_norm optimality line_search stopping separation"
    names += " hessians/base hessians/exact subproblems/quadratic subproblems/minimize"
    names += " subproblems/active_set subproblems/groups subproblems/cholesky"
    core = {SOURCE / "solvers" / f"{name}.py" for name in names.split()}
    for file in core:
        within = {module_of(module) for module in imports(file) if "solvers" in module}
        assert within <= core, file


def test_every_folder_is_a_layer_and_is_on_the_map():
    folders = {file.parent.name for file in SOURCE.glob("*/__init__.py")}
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text()
    assert folders == set(LAYERS) - {"testing"} and all(f"`{name}/`" in page for name in folders)


def test_neither_the_import_nor_a_fit_loads_an_optional_library():
    optional = "torch jax cupy dask sparse pandas polars pyarrow narwhals formulaic matplotlib tqdm"
    script = f"""
import sys, glmcore, glmcore.compat.tfp, glmcore.compat.statsmodels
print(glmcore.fit([[0], [1], [2]], [1, 0, 4], "poisson").summary())
loaded = set(sys.modules) & set("{optional} sklearn statsmodels".split())
assert not loaded, loaded
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def signature(function):
    found = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(plain)))


def interface():
    """One line for each public name, and for each public member that glmcore defines on it."""
    for suffix in PUBLIC:
        module = importlib.import_module("glmcore" + suffix)
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"glmcore{suffix}.{name}"
            if not inspect.isclass(value):
                yield path + (signature(value) if callable(value) else "")
                continue
            ours = [kind for kind in value.__mro__ if kind.__module__.startswith("glmcore")]
            # A result is made by glmcore alone, so its constructor is not part of the interface.
            made_here = hasattr(value, "save") or issubclass(value, Warning)
            yield path + ("" if made_here else signature(value))
            members = {m for kind in ours for m in [*vars(kind), *inspect.get_annotations(kind)]}
            if value.__module__.startswith("glmcore.families"):
                members = set() if len(ours) > 1 else members - INTERNAL
                members -= STAND_IN if name in ("Cox", "Multinomial") else set()
            for member in sorted(m for m in members if m[0] != "_" and not m.endswith("_request")):
                found = getattr(value, member, None)
                yield f"{path}.{member}" + (signature(found) if inspect.isfunction(found) else "")


def test_the_public_interface_is_the_pinned_one():
    """After a deliberate addition, run ``python -m tests.test_architecture``."""
    assert list(interface()) == PINNED.read_text().splitlines()


def test_the_reference_page_has_every_top_level_name():
    page = (Path(__file__).parent.parent / "docs" / "reference" / "api.md").read_text()
    assert [name for name in glmcore.__all__ if not re.search(rf"`[\w.]*\b{name}\b", page)] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
