"""What was written against an earlier release, or stored with it, still works."""

import ast
import json
import pickle
import pickletools
import subprocess
import sys
import warnings
from types import ModuleType

import numpy as np
import pytest

import glmcore

from .references.released import FOLDERS, PIECES, RESULTS, observe, plain
from .test_architecture import interface

OBSERVED = {folder: json.loads((folder / "observed.txt").read_text()) for folder in FOLDERS}
EXAMPLES = {folder: json.loads((folder / "examples.txt").read_text()) for folder in FOLDERS}


def for_each(names_in):
    """Run a test on each release's folder, with each of the names that it has."""
    cases = [(folder, name) for folder in FOLDERS for name in names_in(folder)]
    ids = [f"{folder.name}-{name}" for folder, name in cases]
    return pytest.mark.parametrize(("folder", "name"), cases, ids=ids)


every_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def unpickled(folder, name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # scikit-learn's version
        return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_same(found, expected):
    if isinstance(expected, str):
        assert found == expected
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def assert_as_released(result, folder, name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the model was fitted with an exposure")
        seen = observe(result, RESULTS[name][1], OBSERVED[folder][name])
    assert seen.keys() == OBSERVED[folder][name].keys()
    for figure, expected in OBSERVED[folder][name].items():
        assert_same(seen[figure], expected)


@for_each(lambda folder: [name for name in RESULTS if name in OBSERVED[folder]])
def test_a_released_pickle_gives_the_same_predictions_figures_and_errors(folder, name):
    result = unpickled(folder, name)
    assert_as_released(result, folder, name)
    assert_as_released(pickle.loads(pickle.dumps(result)), folder, name)
    if hasattr(result, "summary") and not np.ndim(result.converged):
        assert "Log-" in str(result.summary())


@for_each(lambda folder: sorted(file.stem for file in folder.glob("*.json")))
def test_a_released_file_does_too_and_can_be_saved_again(folder, name, tmp_path):
    for k, result in enumerate([glmcore.load(folder / f"{name}.json"), unpickled(folder, name)]):
        assert_as_released(result, folder, name)
        result.save(tmp_path / f"{k}.json")
        assert_as_released(glmcore.load(tmp_path / f"{k}.json"), folder, name)


@for_each(lambda folder: [name for name in PIECES if name in OBSERVED[folder]])
def test_so_do_the_smaller_things(folder, name):
    assert_same(plain(PIECES[name][1](unpickled(folder, name))), OBSERVED[folder][name])


@every_release
def test_a_released_fit_knows_its_terms(folder):
    fit = unpickled(folder, "formula")
    assert fit.terms["C(g, Sum):a"].tolist() == [7, 8] and fit.wald_test("a:C(g, Sum)").df == 2
    assert "log(t)" in str(fit.summary())


@every_release
def test_pickles_load_before_glmcore_is_imported(folder, tmp_path):
    (tmp_path / "new.pickle").write_bytes(pickle.dumps(unpickled(folder, "logit")))
    for file in (folder / "gam.pickle", tmp_path / "new.pickle"):
        script = f"import pickle; print(pickle.load(open({str(file)!r}, 'rb')).summary())"
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", [*RESULTS, *sorted(PIECES.keys() - {"warning", "tfp-family"})])
def test_a_new_pickle_names_one_entry_point(name):
    made = (RESULTS | PIECES)[name][0]()
    words = (
        word for op, word, _ in pickletools.genops(pickle.dumps(made, 2)) if op.name == "GLOBAL"
    )
    assert {word for word in words if word.startswith("glmcore")} == {"glmcore _revive"}


def test_a_newer_pickle_says_so():
    with pytest.raises(ValueError, match="version 99, which is newer.*upgrade"):
        glmcore._revive("fit", 99)


def parameters(line):
    """The positional parameters in order, and the default of each parameter."""
    text = line[line.index("(") :].replace("=<", "='<").replace(">", ">'")
    arguments = ast.parse(f"def f{text}: ...").body[0].args
    positional = [a.arg for a in arguments.posonlyargs + arguments.args]
    defaults = dict(zip(positional[::-1], arguments.defaults[::-1]))
    defaults |= dict(zip((a.arg for a in arguments.kwonlyargs), arguments.kw_defaults))
    defaults = {name: value and ast.unparse(value) for name, value in defaults.items()}
    open_ended = (arguments.vararg is not None, arguments.kwarg is not None)
    return positional, dict.fromkeys(positional) | defaults, open_ended


@every_release
def test_every_released_name_takes_the_same_calls(folder):
    now = {line.partition("(")[0]: line for line in interface()}
    for line in (folder / "public_interface.txt").read_text().splitlines():
        if (new := now[line.partition("(")[0]]) != line:
            (order, defaults, open_ended), later = parameters(line), parameters(new)
            assert later[0][: len(order)] == order and later[2] >= open_ended, new
            assert all(defaults[n] in (None, later[1][n]) for n in defaults), new
            assert all(later[1][n] is not None for n in later[1].keys() - defaults.keys()), new


@for_each(EXAMPLES.get)
def test_the_released_manuals_examples_run(folder, name, tmp_path, monkeypatch):
    """Those that the manual still has are run with it."""
    now, blocks = folder.parents[2] / name, EXAMPLES[folder][name]
    if now.exists() and all(block in now.read_text(encoding="utf-8") for block in blocks):
        pytest.skip("the page still has these examples")
    module = ModuleType("released_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="ignore", category=glmcore.ModelWarning):
        for block in blocks:
            exec(compile(block, name, "exec"), vars(module))
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
