"""A warning about separation names its cause."""

import numpy as np
import pandas as pd
import pytest

import glmcore

FRAME = pd.DataFrame({"g": list("aaabbbccc"), "y": [0, 0, 0, 1, 0, 1, 0, 1, 1]})


def culprits(formula, frame, family="binomial"):
    with pytest.warns(glmcore.SeparationWarning) as caught:
        assert not glmcore.fit_formula(formula, frame, family).converged
    (warning,) = caught
    return str(warning.message).split("separated by ")[1].split(": the")[0]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ g", "y ~ 0 + g"])
def test_the_reference_level_is_named(formula, family):
    assert culprits(formula, FRAME, family) == "g[a]"


@pytest.mark.parametrize("coding", ["Sum", "Helmert", "Poly", "Treatment('b')"])
def test_under_any_contrasts(coding):
    named = culprits(f"y ~ C(g, {coding})", FRAME)
    assert named.endswith("[a]") and named.count("[") == 1


def test_levels_that_escape_in_opposite_ways():
    assert culprits("y ~ g", FRAME.assign(y=[0, 0, 0, 1, 0, 1, 1, 1, 1])) == "g[a], g[c]"


@pytest.mark.parametrize(
    ("zeros", "expected"),
    [
        ("g == 'a' and h == 'u'", "g[a]:h[u]"),
        ("g == 'b' and h == 'u'", "g[b]:h[u]"),
        ("g == 'c' and h == 'v'", "g[c]:h[v]"),
        ("g == 'a'", "g[a]"),
    ],
)
def test_a_cell_of_an_interaction(zeros, expected):
    rows = [(g, h, y) for g in "abc" for h in "uv" for y in (0, 1, 1)]
    frame = pd.DataFrame(rows, columns=["g", "h", "y"])
    frame.loc[frame.eval(zeros), "y"] = 0
    assert culprits("y ~ g * h", frame) == expected


def test_a_number_that_separates_is_named_too():
    frame = FRAME.assign(x=[0, 0, 0, 1, 0, 0, 0, 0, 0])
    assert culprits("y ~ g + x", frame) == "g[a], x"


@pytest.mark.parametrize("penalty", [{}, {"l1": 1.0}, {"l2": 1.0}])
@pytest.mark.parametrize(
    ("family", "value"),
    [("negative_binomial", 0), ("poisson", 0), ("tweedie", 0), ("binomial", 0), ("binomial", 1)],
)
def test_a_constant_response_is_named(rng, family, value, penalty):
    with pytest.warns(glmcore.SeparationWarning, match=f"y is {value} in every row") as caught:
        fit = glmcore.fit(rng.normal(size=(30, 2)), np.full(30, value), family, **penalty)
    assert len(caught) == 1 and not fit.converged and fit.n_iter < 50


def test_an_additive_model_names_the_reference_level_too():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=90), "g": np.tile(list("abc"), 30)})
    frame["y"] = (rng.random(90) < 0.5) & (frame.g != "a")
    with pytest.warns(glmcore.SeparationWarning, match=r"separated by g\[a\]:"):
        glmcore.fit_gam("y ~ s(x, df=4) + g", frame, "binomial", smoothing=1.0)
