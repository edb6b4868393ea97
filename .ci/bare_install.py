"""What must work with only the required dependencies, and what must name its extra."""

import importlib
from importlib.resources import files

import numpy as np
import scipy.sparse as sp

import glmcore
from glmcore.compat import statsmodels, tfp

assert "site-packages" in glmcore.__file__ and files("glmcore").joinpath("py.typed").is_file()
x = np.arange(40) % 2
X, y = x[:, None], np.where(x, 5, 1) + np.arange(40) // 2 % 3
expected = np.log([1.95, 5.95 / 1.95])  # from the two groups' means
for matrix in (X, sp.csr_array(X)):
    fit = glmcore.fit(matrix, y, "poisson")
    np.testing.assert_allclose([fit.intercept, *fit.coef], expected)
ones = np.c_[np.ones(40), x]
np.testing.assert_allclose(statsmodels.Poisson(y, ones).fit(disp=0).params, expected)
np.testing.assert_allclose(tfp.fit(ones, 1.0 * y, tfp.Poisson())[0], expected, rtol=1e-6)
fit.save("fit.json")
assert str(glmcore.load("fit.json").summary()) == str(fit.summary())
assert glmcore.cross_validate(X, y, "poisson", n_penalties=5).best.converged
assert glmcore.fit_gam(np.arange(40.0)[:, None], y, "poisson", smooth=[0]).converged

for extra, call in [
    ("plot", fit.plot_coefficients),
    ("frames", fit.summary().to_frame),
    ("frames", lambda: glmcore.fit({"x": x}, y)),
    ("formula", lambda: glmcore.fit_formula("y ~ x", {"x": x, "y": y})),
    ("progress", lambda: glmcore.fit_path(X, y, progress=True)),
    ("sklearn", lambda: importlib.import_module("glmcore.compat.sklearn")),
]:
    try:
        call()
    except ImportError as error:
        assert f"glmcore[{extra}]" in str(error), error
    else:
        raise AssertionError(f"a feature ran without the {extra} extra")
print("the wheel works with only its required dependencies")
