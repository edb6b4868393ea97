"""Real data sets, from the statsmodels and scikit-learn packages that ship and credit them.

The small ones are all cut to 300 rows and 6 columns, so that JAX compiles for one shape. Columns
keep their own units.
"""

from functools import cache
from importlib import import_module
from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    trials: np.ndarray | None = None


def _frame(name):
    return import_module(f"statsmodels.datasets.{name}").load_pandas().data


def _arrays(name, **options):
    return getattr(import_module("sklearn.datasets"), f"load_{name}")(return_X_y=True, **options)


def _spread(*arrays):
    """300 rows at even distances."""
    step = len(arrays[0]) // 300
    return Sample(*(np.array(array, dtype=float)[::step][:300] for array in arrays))


def _with_products(X):
    """The standardized columns, and the product of each pair."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    j, k = np.triu_indices(X.shape[1], 1)
    return np.column_stack([X, X[:, j] * X[:, k]])


def diabetes():
    """The disease's progress in a year, in hundreds: positive and continuous."""
    X, y = _arrays("diabetes", scaled=False)
    return _spread(X[:, [0, 1, 2, 3, 6, 8]], y / 100)


def star98():
    """The share of a school district's pupils above the national median in mathematics."""
    frame = _frame("star98")
    columns = ["LOWINC", "PERASIAN", "PERBLACK", "AVYRSEXP", "PTRATIO", "PCTYRRND"]
    trials = frame.NABOVE + frame.NBELOW
    return _spread(frame[columns], frame.NABOVE / trials, trials)


def anes96():
    """The expected vote in the 1996 US election: binary."""
    frame = _frame("anes96")
    return _spread(frame[["TVnews", "selfLR", "ClinLR", "age", "educ", "income"]], frame.vote)


def randhie():
    """Visits to a doctor in the RAND Health Insurance Experiment: overdispersed counts."""
    frame = _frame("randhie")
    return _spread(frame[["lncoins", "idp", "lpi", "physlm", "disea", "hlthg"]], frame.mdvis)


def fair():
    """Fair's time spent in affairs, rounded up: overdispersed counts with excess zeros."""
    frame = _frame("fair")
    columns = ["rate_marriage", "age", "yrs_married", "children", "religious", "educ"]
    return _spread(frame[columns], np.ceil(frame.affairs))


def randhie_tall():
    """All 20,190 rows and 18 columns: enough for the solver to sample its Gram matrices."""
    frame = _frame("randhie")
    X = _with_products(frame.drop(columns="mdvis").to_numpy(float))[:, :18]
    return Sample(X, frame.mdvis.to_numpy(float))


def cancer_wide():
    """Wisconsin breast cancer, 114 rows by 465 columns: the solver uses working sets."""
    X, y = _arrays("breast_cancer")
    return Sample(_with_products(X[::5]), y[::5].astype(float))


def digits():
    """Whether a digit is odd. Half the pixels are zero, and sparse fits use products alone."""
    X, y = _arrays("digits")
    return Sample(X, y % 2.0)


@cache
def load(source):
    sample = source()
    for array in sample:
        if array is not None:
            array.flags.writeable = False
    return sample
