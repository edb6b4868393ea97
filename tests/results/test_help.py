"""`help` on a result's method, or on a fitting function, tells all of its options."""

import inspect
import re

import pytest

import glmcore
from glmcore.results.base import Result

PUBLIC = [getattr(glmcore, name) for name in glmcore.__all__]
RESULTS = [kind for kind in PUBLIC if inspect.isclass(kind) and issubclass(kind, Result)]
RESULTS += [glmcore.Path, glmcore.CrossValidation]
FITTING = "fit", "fit_formula", "fit_path", "cross_validate", "fit_gam", "fit_zero_inflated"
FUNCTIONS = {
    f"{kind.__name__}.{name}": method
    for kind in RESULTS
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
} | {name: getattr(glmcore, name) for name in (*FITTING, "load")}


def described(text):
    """What follows the colon, for each name in the section Parameters that has a meaning."""
    section = text.partition("\nParameters\n----------\n")[2].partition("\n\n")[0]
    entries = re.findall(r"(?m)^\**(\w[\w, ]*) : (.+)\n    \S", section)
    return {name: kind for names, kind in entries for name in names.split(", ")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_gives_the_meaning_and_the_default_of_each_option(name):
    text, options = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name]).parameters
    assert text and not re.search(r"(?m)^\{", text)
    entries = described(text)
    assert entries.keys() == options.keys() - {"self"}
    for option, kind in entries.items():
        default = options[option].default
        said = re.search(r"(, optional|, default .*)?$", kind)[0].replace('"', "'")
        if default is inspect.Parameter.empty:
            assert said == "", option
        else:
            assert said == (", optional" if default is None else f", default {default!r}"), option
