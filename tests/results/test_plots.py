"""Plots of models that are awkward to draw."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import glmcore

from .reported import BIRTHS, PAPERS, X, agree, fitted, inflated, saved, y


@pytest.fixture(autouse=True)
def closed():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def collide(axes):
    axes.figure.canvas.draw()
    for labels in (axes.get_xticklabels(), axes.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels if label.get_text()]
        if any(a.overlaps(b) for a, b in itertools.pairwise(boxes)):
            return True
    return False


def test_a_separated_level_does_not_set_the_scale():
    frame = BIRTHS.assign(race=BIRTHS.race.where(BIRTHS.index > 3, "rare"))
    with pytest.warns(glmcore.SeparationWarning):
        axes = glmcore.fit("low ~ race + smoke", frame, "binomial").plot_coefficients()
    assert np.ptp(axes.get_xlim()) < 6 and axes.get_title("right") == "1 off the scale"


def test_many_levels_make_one_band(rng):
    frame = pd.DataFrame({"zip": [f"z{k % 3000}" for k in range(9000)], "x": rng.normal(size=9000)})
    fit = glmcore.fit(frame, rng.poisson(3, 9000), "poisson", l2=1)
    axes = fit.plot_coefficients()
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels[1::2] == ["zip: 3,000, sorted", "x"] and not collide(axes)
    effect = fit.plot_effect("zip")
    assert effect.get_ylabel() == "zip, 100 of 3,000 levels"
    assert f"zip[{effect.get_yticklabels()[-1].get_text()}]" == labels[2]


def test_binary_residuals_are_binned():
    fit = glmcore.fit("low ~ race", BIRTHS, "binomial", l2=5)
    gaps = pd.Series(fit.residuals("response")).groupby(fit.fitted_values()).mean()
    agree(fit.plot_residuals()[0].lines[-1].get_ydata(), gaps)


def test_long_numbers_do_not_collide():
    fit = glmcore.fit(X, 80_000 + BIRTHS.bwt / 1000)
    assert not any(map(collide, [*fit.plot_residuals(), fit.plot_effect("x0")]))


def test_smooths_have_a_rug_until_they_are_saved(tmp_path):
    gam = glmcore.fit_gam("low ~ s(lwt) + race", BIRTHS, "binomial")
    marks = gam.plot_terms()[0].collections[-1].get_segments()
    agree([mark[0, 0] for mark in marks], np.unique(BIRTHS.lwt))
    assert len(saved(gam, tmp_path).plot_terms()[0].collections) == 1


def test_an_effect_is_the_average_prediction():
    gam = glmcore.fit_gam("low ~ s(lwt) + race", BIRTHS, "binomial")
    for fit, frame, term, name in [
        (fitted("logit"), BIRTHS, "log(lwt)", "lwt"),
        (gam, BIRTHS, "s(lwt)", "lwt"),
        (inflated(), PAPERS, "mentor", "mentor"),
    ]:
        points = fit.plot_effect(term).lines[-1].get_xydata()[::10]
        agree(points[:, 1], [fit.predict(frame.assign(**{name: x})).mean() for x in points[:, 0]])


def test_a_categoricals_effect_has_the_intervals_of_its_predictions():
    fit = glmcore.fit("low ~ race", BIRTHS, "binomial")
    ends = [
        line[:, 0] for line in fit.plot_effect("race", kind="hc1").collections[0].get_segments()
    ]
    rows = {"race": ["black", "other", "white"]}
    agree(np.transpose(ends), fit.predict_interval(rows, errors="hc1"))
    with pytest.raises(ValueError, match="a term of one variable"):
        fitted("logit").plot_effect("race:smoke")
    with pytest.raises(ValueError, match="batch"):
        glmcore.fit(X, np.stack([y, y])).plot_effect("x0")
