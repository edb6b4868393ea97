"""Additive models: what goes in, and the reports and files that come out."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmcore
from glmcore import Spline, fit_gam

from ..backends import open_backend
from ..gam_cases import simulated

X, y = simulated("binomial", 200)
X = np.round(30 * X)
FRAME = pd.DataFrame({"site": np.array(["a", "b", "<c>"])[np.arange(200) % 3]})
FRAME[["hour", "dose", "noise", "age"]] = X
SMOOTH = [Spline("hour", cyclic=True), "dose"]


@pytest.fixture(scope="module")
def gam():
    return fit_gam(FRAME, y, "binomial", smooth=SMOOTH)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_frames_give_the_fit_of_their_dummies(library):
    module, columns = pytest.importorskip(library), FRAME.to_dict("list")
    frame = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    gam = fit_gam(frame, y, "binomial", smooth=[SMOOTH[0], 2])  # a position counts frame columns
    dummies = np.column_stack([X, FRAME.site == "a", FRAME.site == "b"])
    plain = fit_gam(dummies, y, "binomial", smooth=[Spline(0, cyclic=True), 1])
    assert gam.smooth_names == ("s(hour)", "s(dose)")
    assert gam.names[:5] == ("site[a]", "site[b]", "noise", "age", "s(hour).1")
    assert_allclose(gam.predict(frame), plain.predict(dummies), atol=1e-7)
    assert_allclose(gam.partial_effect("dose"), plain.partial_effect(1), atol=1e-6)


def test_prediction_matches_columns_by_name_and_checks_them(gam):
    assert_allclose(gam.predict(FRAME.iloc[:7, ::-1]), gam.predict(FRAME)[:7])
    with pytest.raises(ValueError, match="unseen level 'd'"):
        gam.predict(FRAME.assign(site="d"))
    with pytest.raises(ValueError, match="'dose'"):
        gam.predict(FRAME.drop(columns="dose"))
    plain = fit_gam(X, y, smooth=0)
    with pytest.raises(ValueError, match="has 3 columns, but the model was fitted on 4"):
        plain.predict(X[:, :3])
    for j in (0, 2):
        with pytest.raises(ValueError, match=rf"X\[0, {j}\] is nan"):
            plain.predict(np.where(np.arange(4) == j, np.nan, X))


def test_missing_values_are_named_or_dropped():
    frame = FRAME.assign(dose=FRAME.dose.mask(FRAME.index == 5))
    with pytest.raises(ValueError, match="'dose'.*row 5"):
        fit_gam(frame, y, "binomial", smooth=SMOOTH)
    gam = fit_gam(frame, y, "binomial", smooth=SMOOTH, missing="drop")
    assert_allclose(
        gam.coef, fit_gam(frame.drop(5), np.delete(y, 5), "binomial", smooth=SMOOTH).coef
    )
    assert "dropped 1 of 200" in str(gam.summary())


def test_without_an_intercept_a_categorical_stands_in(gam):
    other = fit_gam(FRAME, y, "binomial", smooth=SMOOTH, intercept=False)
    assert_allclose(other.predict(FRAME), gam.predict(FRAME), atol=1e-5)
    assert_allclose(other.partial_effect("dose"), gam.partial_effect("dose"), atol=1e-4)
    assert_allclose(other.edf, gam.edf, atol=1e-4)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_arrays_as_people_pass_them():
    expected, frozen = fit_gam(X, y, "binomial", smooth=[0, 1]).coef, X.copy()
    frozen.flags.writeable = False
    strided = np.repeat(X, 2, axis=1)[:, ::2]
    matrices = [X.tolist(), X.astype(int), np.asfortranarray(X), strided, np.matrix(X), frozen]
    matrices.append(pd.DataFrame(X).astype("Int64"))
    responses = [y > 0, y[:, None], 2 * y - 1, np.where(y, "yes", "no"), y.astype("f")]
    for pair in [(m, y) for m in matrices] + [(frozen, r) for r in responses]:
        assert_allclose(
            fit_gam(*pair, "binomial", smooth=np.array([0, -3])).coef, expected, atol=1e-7
        )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"smooth": []}, "smooth is empty"),
        ({"smooth": [4]}, "names 4, but X has columns 0 to 3"),
        ({"smooth": [0.5]}, "column is 0.5"),
        ({"smooth": [True, False]}, "column is True"),
        ({"smooth": "age"}, "X has no column names"),
        ({"smooth": [0, -4]}, "x0 twice"),
        ({"smooth": Spline(0, knots=[10, 40])}, "strictly between 0 and 30"),
        ({"smooth": Spline(0, bounds=(40, 50))}, "only 1 distinct value from 40 to 50"),
        ({"X": FRAME, "smooth": "site"}, "'site', which is categorical"),
        ({"X": FRAME, "smooth": "does"}, "'does', which is not among"),
        ({"X": X > 15}, "only 2 distinct values"),
        ({"X": 0 * X}, "only 1 distinct value "),
        ({"X": np.where(X[3, 0] == X, np.inf, X)}, r"X\[\d+, 0\] is inf"),
        ({"X": X[:0], "y": y[:0]}, "no rows"),
        ({"y": np.stack([y, y])}, "fits one model"),
        ({"y": 3 * y, "family": "binomial"}, r"y\[\d+\] is 3"),
        ({"weights": 0}, "sum of weights is 0"),
        ({"smoothing": -1}, "smoothing is -1"),
        ({"smoothing": np.nan}, "smoothing is nan"),
        ({"smoothing": "reml"}, "smoothing is 'reml'"),
        ({"smoothing": [1, 2]}, r"smoothing has shape \(2,\)"),
        ({"l1": [1, 2]}, r"l1 has shape \(2,\)"),
        ({"l2": np.eye(4)}, "one for each of the 4 columns"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fit_gam(**{"X": X, "y": y, "smooth": 0} | options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"df": 3}, "df is 3, but must be an integer >= 4"),
        ({"df": 6.0}, "df is 6.0"),
        ({"degree": 1}, "degree is 1"),
        ({"cyclic": 24}, "cyclic is 24"),
        ({"bounds": (2, 1)}, "increasing"),
        ({"bounds": (1, 2, 3)}, "a pair"),
        ({"knots": 5}, "knots is 5"),
        ({"knots": [1], "cyclic": True}, "at least two"),
        ({"knots": [1], "df": 5}, "only one"),
    ],
)
def test_bad_splines(options, message):
    with pytest.raises(ValueError, match=message):
        Spline(0, **options)


def test_dask_is_refused():
    import dask.array as da

    with pytest.raises(NotImplementedError, match=r"in memory.*\.compute\(\)"):
        fit_gam(da.from_array(X), da.from_array(y), smooth=0)


def test_dask_rows_can_be_predicted(gam):
    import dask.dataframe as dd

    assert_allclose(gam.predict(dd.from_pandas(FRAME, 2)).compute(), gam.predict(FRAME))


def test_summary_and_repr(gam):
    assert repr(gam) == "<GAMFit: binomial, logit link, 4 linear and 2 smooth terms, converged>"
    frame = gam.summary().to_frame()
    assert list(frame.index) == ["intercept", *gam.names[:4], "s(hour)", "s(dose)"]
    assert_allclose(frame["std err"][:5], gam.std_errors()[:5])
    assert_allclose(frame["edf"][5:], gam.edf)
    assert "not robust" in str(gam.summary("hc1"))
    odd = fit_gam(FRAME.rename(columns={"dose": "<b>"}), y, smooth="<b>").summary()
    assert "s(&lt;b&gt;)" in odd._repr_html_() and "F" in odd.to_frame()


def test_intervals_for_predictions_and_linear_terms(gam):
    design = np.column_stack(
        [
            np.ones(7),
            gam._columns.read(FRAME[:7], gam._space)[0].values(np.arange(len(gam.coef))),
        ]
    )
    errors = np.sqrt(np.diag(design @ gam.covariance() @ design.T))
    lower, upper = gam.predict_interval(FRAME[:7], kind="linear")
    assert_allclose(upper - lower, 2 * 1.959964 * errors, rtol=1e-6)
    assert_allclose(np.ravel(gam.partial_effect("age", [1.0])[2:]), gam.conf_int()[4])
    with pytest.raises(ValueError, match="age is a linear term"):
        gam.partial_effect("age")


def test_the_plot_shows_each_curve_and_its_band(gam):
    from matplotlib import pyplot

    axes = gam.plot_terms(level=0.8)
    assert [panel.get_xlabel() for panel in axes] == ["hour", "dose"]
    x, effect, _, upper = gam.partial_effect("s(dose)", level=0.8)
    assert_allclose(axes[1].lines[-1].get_xydata(), np.column_stack([x, effect]))
    assert axes[1].collections[0].get_paths()[0].vertices[:, 1].max() == upper.max()
    with pytest.raises(ValueError, match="there are 2 smooths"):
        gam.plot_terms(axes=axes[0])
    assert len(gam.plot_coefficients().get_yticks()) == 4
    pyplot.close("all")


@pytest.mark.parametrize("options", [{"family": "binomial"}, {"l1": 0.5}])
def test_files_and_pickles_keep_everything_but_the_rows(options, tmp_path):
    gam = fit_gam(FRAME, y, smooth=SMOOTH, **options)
    gam.save(tmp_path / "gam.json")
    for copy in (glmcore.load(tmp_path / "gam.json"), pickle.loads(pickle.dumps(gam))):
        assert_array_equal(copy.predict(FRAME), gam.predict(FRAME))
        assert_allclose(copy.partial_effect("hour"), gam.partial_effect("hour"), rtol=1e-12)
        assert str(copy.summary()) == str(gam.summary()) and repr(copy) == repr(gam)
        with pytest.raises(ValueError, match="training rows"):
            copy.residuals()
    taller = fit_gam(pd.concat([FRAME] * 10), np.tile(y, 10), smooth=SMOOTH, **options)
    assert len(pickle.dumps(taller)) < len(pickle.dumps(gam)) + 500


@pytest.mark.parametrize("name", ["torch", "strict32"])
def test_a_file_loads_on_another_backend(name, tmp_path):
    gam = fit_gam(X, y, "binomial", smooth=[0, 1])
    gam.save(tmp_path / "gam.json")
    with open_backend(name) as backend:
        loaded = glmcore.load(tmp_path / "gam.json", like=backend(X))
        backend.check(loaded.predict(backend(X)), gam.predict(X))
        backend.check(loaded.partial_effect(0).upper, gam.partial_effect(0).upper)


def test_a_version_1_file_still_loads():
    """The file was saved from the fit below, and must never be written again."""
    loaded = glmcore.load(Path(__file__).parents[1] / "references" / "version-1" / "gam.json")
    smooth = [Spline("hour", 4, cyclic=True), Spline("dose", 5)]
    gam = fit_gam(FRAME, y, "binomial", smooth=smooth)
    assert_allclose(loaded.predict_interval(FRAME), gam.predict_interval(FRAME), atol=1e-4)
    assert_allclose(loaded.summary().to_frame()["p"], gam.summary().to_frame()["p"], atol=1e-4)
