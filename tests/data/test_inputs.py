"""Arrays as people really pass them."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from numpy.testing import assert_allclose, assert_array_equal

import glmcore

from ..oracle import ENTRIES, parameters

_rng = np.random.default_rng(1)
X = _rng.integers(0, 2, (30, 3)).astype(float)
y = _rng.integers(0, 2, 30).astype(float)
entries = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.__name__)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def as_matrix(array):
    with warnings.catch_warnings(action="ignore"):
        return np.matrix(array)


def spoiled(array, position, value):
    array = array.astype(type(value) if isinstance(value, complex) else float)
    array[position] = value
    return array


FORMS = {
    "lists": (X.tolist(), y.tolist()),
    "integers": (X.astype(np.int8), y.astype(np.uint16)),
    "booleans": (X.astype(bool), y.astype(bool)),
    "objects": (X.astype(object), y.astype(object)),
    "column": (X, y[:, None]),
    "fortran": (np.asfortranarray(X), y),
    "strided": (np.repeat(X[::-1], 2, axis=1)[::-1, ::2], np.repeat(y, 2)[::2]),
    "read-only": (read_only(X), read_only(y)),
    "big-endian": (X.astype(">f8"), y.astype(">f4")),
    "long double": (X.astype(np.longdouble), y),
    "matrix": (as_matrix(X), as_matrix(y).T),
    "nothing masked": (np.ma.array(X), np.ma.array(y, mask=False)),
    "float32 y": (X, y.astype(np.float32)),
    "numpy y, tensor X": (torch.asarray(X), read_only(y)),
    "tensor y, numpy X": (X, torch.asarray(y)),
    "integer tensors": (torch.asarray(X).long(), torch.asarray(y).bool()),
    "sparse": (sp.lil_matrix(X), y),
    "nullable": (X, pd.Series(y).astype("Int64")),
    "arrow": (X, pd.Series(y).astype("float64[pyarrow]")),
}


@entries
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(entry, form):
    result = entry(*FORMS[form], "binomial")
    assert_allclose(parameters(result), parameters(glmcore.fit(X, y, "binomial")), atol=1e-9)
    assert result.predict(FORMS[form][0]).shape == (30,)


@entries
def test_a_memory_map(entry, tmp_path):
    np.save(tmp_path / "X.npy", X)
    result = entry(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    assert type(result.coef) is np.ndarray
    assert_allclose(parameters(result), np.linalg.lstsq(np.c_[np.ones(30), X], y)[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_the_dtype_follows_x_and_is_at_least_float32(dtype):
    result = glmcore.fit(X.astype(dtype), y, "binomial", weights=np.ones(30), l2=np.eye(3))
    assert {a.dtype for a in (result.coef, result.intercept, result.aic)} == {np.dtype("float32")}


@entries
@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), ("no", "yes")])
def test_binomial_labels(entry, labels):
    result = entry(X, np.array(labels)[y.astype(int)].tolist(), "binomial")
    assert_allclose(parameters(result), parameters(glmcore.fit(X, y, "binomial")), atol=1e-9)
    assert result.classes == labels
    assert f"probability of {labels[1]!r}" in str(result.summary()).replace("\n", " ")


BAD = [
    ({"X": spoiled(X, (4, 2), np.nan)}, r"X\[4, 2\] is nan.*drop that row"),
    ({"X": spoiled(X, (4, 2), np.inf), "weights": np.arange(30) != 4}, r"X\[4, 2\] is inf"),
    ({"X": sp.csc_array(spoiled(X, (4, 2), np.nan))}, r"X\[4, 2\] is nan"),
    ({"X": torch.asarray(spoiled(X, (4, 2), -np.inf))}, r"X\[4, 2\] is -inf"),
    ({"X": X * 1e200}, "column 0 of X is too large to square"),
    ({"X": np.ma.masked_invalid(spoiled(X, (4, 2), np.nan))}, r"X\[4, 2\] is masked"),
    ({"X": spoiled(X, (4, 2), 1j)}, "X is complex"),
    ({"X": X.astype(str)}, r"X\[0, 0\] is '.*not a real number"),
    ({"X": [[1.0, 2.0], [1.0]]}, "X is not rectangular"),
    ({"X": X[:, 0]}, r"X\[:, None\]"),
    ({"X": X[:0], "y": y[:0]}, "X has no rows"),
    ({"X": X[:, :0], "intercept": False}, "nothing to fit"),
    ({"y": spoiled(y, 7, np.nan)}, r"y\[7\] is nan"),
    ({"y": [None, *y[1:]]}, r"y\[0\] is missing"),
    ({"y": spoiled(y, 7, 1j)}, "y is complex"),
    ({"y": y[1:]}, r"y has shape \(29,\), but X has 30 rows"),
    ({"y": ["a", "b", "c"] * 10, "family": "binomial"}, "3 different labels"),
    ({"weights": spoiled(y, 3, -1.0)}, r"weights\[3\] is -1, but weights must be >= 0"),
    ({"weights": 0 * y}, "sum of weights is 0"),
    ({"offset": spoiled(y, 3, np.inf)}, r"offset\[3\] is inf"),
    ({"offset": y[1:]}, r"offset has shape \(29,\)"),
    ({"l1": -1.0}, r"l1.* is -1, but l1 must be >= 0"),
    ({"l1": np.nan}, "l1.* is nan"),
    ({"l2": [1, -1, 1]}, r"l2\[1\] is -1"),
    ({"l2": [1, 1]}, "but there are 3 coefficients"),
    ({"l2": -np.eye(3)}, "negative eigenvalue"),
    ({"lower": 1, "upper": [2, 0, 2]}, r"lower\[1\] is 1 and upper\[1\] is 0"),
    ({"family": "logistic"}, "unknown family 'logistic'; pass one of gaussian, binomial"),
    ({"link": "exp"}, "unknown link 'exp'; pass one of identity, log"),
    ({"tol": 0}, "tol is 0"),
    ({"max_iter": 2.5}, "max_iter is 2.5"),
    ({"intercept": "no"}, "True or False"),
    ({"missing": "skip"}, "'raise', 'drop'"),
]


@entries
@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_named(entry, change, message):
    with pytest.raises(ValueError, match=message):
        entry(**{"X": X, "y": y} | change)


def test_bad_batches_and_starts_are_named():
    for options, message in [
        ({"y": np.zeros((2, 30)), "l1": np.ones((4, 1))}, r"do not broadcast: the data \(2,\), l1"),
        ({"y": np.zeros((30, 2))}, "pass y.T"),
        ({"y": np.zeros((3, 30)), "l2": np.eye(3)}, "could be a matrix or a vector"),
        ({"start": [1, 2]}, r"start has shape \(2,\)"),
        ({"start": np.zeros((2, 3))}, "but the batch is"),
        ({"callback": 3}, "must be a function"),
    ]:
        with pytest.raises(ValueError, match=message):
            glmcore.fit(**{"X": X, "y": y} | options)


def test_bad_rows_to_predict_are_named():
    result = glmcore.fit(X, y)
    for arguments, message in [
        ((X[:, :2],), "X has 2 columns, but the model was fitted on 3"),
        ((spoiled(X, (4, 2), np.nan),), r"X\[4, 2\] is nan"),
        ((X, y[1:]), "offset has shape"),
        ((X, None, "class"), "must be one of 'mean', 'linear'"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict(*arguments)


def test_a_gram_matrix_too_large_is_refused_before_it_is_allocated():
    wide = sp.random_array((5000, 300_000), density=1e-4, format="csr", rng=0)
    with pytest.raises(MemoryError, match="Gram matrix; add an l1 or l2 penalty"):
        glmcore.fit(wide, np.arange(5000.0))


@entries
def test_nothing_of_the_callers_is_changed(entry):
    arguments = {
        "X": X + 100,
        "y": y,
        "weights": 1 + y,
        "offset": y / 3,
        "l2": np.ones(3),
        "lower": -np.ones(3),
    }
    before, settings = (
        copy.deepcopy(arguments),
        (np.geterr(), np.get_printoptions(), list(warnings.filters)),
    )
    entry(**arguments, family="poisson", standardize=True).summary()
    for name, value in arguments.items():
        assert_array_equal(value, before[name])
    assert settings == (np.geterr(), np.get_printoptions(), warnings.filters)


def test_pandas_labels_in_another_order_are_refused():
    frame = pd.DataFrame(X, columns=list("abc"))
    by_name, groups = pd.Series({"b": 0, "a": 9, "c": 1}), pd.Series(np.arange(30) % 3)[::-1]
    for call, message in [
        (lambda: glmcore.fit(frame, y, l1=by_name), "l1 is labelled"),
        (lambda: glmcore.fit_path(frame, y, penalty_factor=by_name), "penalty_factor is labelled"),
        (lambda: glmcore.cross_validate(frame, y, folds=groups), "index"),
        (lambda: glmcore.fit(frame, y).std_errors("cluster", groups), "index"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
