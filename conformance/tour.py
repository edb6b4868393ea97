"""A call of every public name, read from the pinned interface so that none can be forgotten.

A required parameter gets the value that `Tour.values` has under its name. So a new method is toured
as soon as it is pinned, and one with a new kind of parameter fails until it has a value here.
"""

import inspect
import pkgutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

import glmcore
from glmcore.compat import tfp

from .matrices import Products

PINNED = Path(__file__).parent.parent / "tests" / "public_interface.txt"
N, P = 90, 3
GRID = {"family": "poisson", "n_penalties": 3, "min_ratio": 0.1}
SMOOTH = {"family": "poisson", "smooth": glmcore.Spline(0, df=5)}
OF_TERMS = ("std_errors", "covariance", "p_values", "conf_int", "summary")
MAKERS = {
    "Fit": "fit",
    "Path": "fit_path",
    "CrossValidation": "cross_validate",
    "GAMFit": "fit_gam",
    "ZeroInflatedFit": "fit_zero_inflated",
    "CoxFit": "fit",
    "MultinomialFit": "fit",
}
LEFT_OUT = {
    "glmcore.Distribution": "abstract",
    "glmcore.Link": "abstract",
    "glmcore.MatrixLike": "abstract",
    "glmcore.families.Distribution": "abstract",
    "glmcore.families.Link": "abstract",
    "glmcore.compat.tfp.ExponentialFamily": "abstract",
    "glmcore.compat.statsmodels.families.Family": "abstract",
    "glmcore.compat.statsmodels.families.links.Link": "abstract",
    "glmcore.compat.statsmodels.families.Tweedie.get_distribution": "SciPy has no such law",
    "glmcore.fit_formula": "a frame is on the host",
    "from_formula": "a frame is on the host",
    "glmcore.CoxFit.marginal_effects": "it has no mean",
    "glmcore.CoxFit.plot_effect": "it has no mean",
    "glmcore.CoxFit.event_times": "times stay on the host",
    "glmcore.GAMFit.debias": "it refuses smooths",
    "glmcore.compat.statsmodels.ZeroInflatedPoisson.get_distribution": "SciPy has no such law",
    "glmcore.compat.statsmodels.ZeroInflatedNegativeBinomialP.get_distribution": "the same",
    "glmcore.compat.statsmodels.MNLogit.get_distribution": "it has none",
    "glmcore.Multinomial.contains": "it is toured among the families",
    "glmcore.register_adapter": "it takes no array",
}
# Functions of arrays, like the library's own: they leave the choice of device to their caller.
PLAIN = ("glmcore.Family", "glmcore.families.", "glmcore.solvers.soft_threshold")
PLAIN += ("glmcore.compat.statsmodels.families.",)


def subjects():
    """Each public function or class, with the names of its public members."""
    found = {}
    for line in PINNED.read_text().splitlines():
        name = line.partition("(")[0]
        owner, _, member = name.rpartition(".")
        if inspect.isclass(pkgutil.resolve_name(owner)):
            found[owner] += [] if LEFT_OUT.keys() & {name, member} else [member]
        else:
            found[name] = []
    return {name: members for name, members in found.items() if _is_toured(name)}


def _is_toured(name):
    value = pkgutil.resolve_name(name)
    is_warning = inspect.isclass(value) and issubclass(value, Warning)
    is_formula = ".formula.api." in name  # a from_formula under another name
    return callable(value) and not (is_warning or is_formula or name in LEFT_OUT)


class Tour:
    """Small data in one place, and the calls that are made with it."""

    def __init__(self, place, folder):
        rng = np.random.default_rng(0)
        X = rng.uniform(-1, 1, (N, P))
        counts = rng.poisson(rng.gamma(3, np.exp(1.5 + X @ [0.6, -0.4, 0.3]) / 3))
        self.host = X, counts * (rng.random(N) < 0.75)
        self.place, self.file = place, folder / "result.json"
        self.X, self.y, self.weights = map(place, (*self.host, 1 + np.arange(N) % 2))

    def visit(self, name, members):
        """What the function or class gives, and then each member, by name."""
        short = name.rpartition(".")[2]
        target = getattr(glmcore, MAKERS[short]) if short in MAKERS else pkgutil.resolve_name(name)
        values = self.values(name)
        made = self._call(target, values, self._options(name, target, values))
        if ".sklearn." in name:
            made.fit(values["X"], values["y"])
        if "score" in members and "loglike" in members:
            values["params"] = self.place(np.full(len(made._names), 0.2))
            values["params_constrained"] = values["params"]
        found = {"": made, "repr": repr(made)}
        for member in members:
            value = getattr(made, member)
            if member == "lr_test":
                value = self._compared(short, made)
            elif member == "debias":
                value = target(self.X, self.y, "poisson", l1=2.0).debias("x1")
            elif member == "contrasts":
                value = self._with_levels(short, target).contrasts("level")
            elif inspect.ismethod(value):
                value = self._call(value, values, self._member_options(member, value))
            found[member] = value
            if member == "fit" and ".statsmodels." in name:
                found |= self._statsmodels_result(value, values)
        if "std_errors" in members:
            found |= {f"{kind} errors": self._errors(made, kind) for kind in made._kinds}
            chosen = {"terms": ["x2", "x1"]}
            found |= {f"{m} of terms": getattr(made, m)(**chosen) for m in OF_TERMS}
        return found

    def values(self, name):
        """A value for each name that a required parameter has."""
        place, (X, y) = self.place, self.host
        binary = any(w in name for w in ("Logit", "Probit", "Classifier", "Bernoulli", "Binomial"))
        positive = any(w in name for w in ("Gamma", "LogN", "InverseGaussian"))
        y = y % 3 if name.endswith(("MNLogit", "MultinomialFit")) else y
        binary = binary and not name.endswith("MNLogit")
        y = y > 3 if binary and "Negative" not in name else y + positive
        response, eta, coef = place(y), place(1 + X[:, 0] / 2), place(np.full(P, 0.1))
        values = dict.fromkeys(("X", "model_matrix", "data"), self.X)
        values["exog"] = place(np.c_[np.ones(N), X[:, :2]])
        values |= dict.fromkeys(("y", "endog", "response"), response)
        values |= dict.fromkeys(("eta", "predicted_linear_response", "curvature"), eta)
        values |= dict.fromkeys(("coef", "model_coefficients", "model_coefficients_start"), coef)
        values |= dict.fromkeys(("l1", "l1_regularizer", "threshold", "alpha"), 0.5)
        values |= dict.fromkeys(("x", "x_new", "exog_extra"), place(X[:, :1] ** 3))
        values |= {"gradient": coef, "path": self.file, "column": 0, "power": 1.5}
        values |= {"family": "poisson", "model": tfp.Poisson(), "tolerance": 1e-6}
        values |= {"constraints": ["x1", "x2"], "term": "x1", "df": [5], "degree": [3]}
        values |= dict.fromkeys(("mu", "p"), place(0.5 + X[:, 0] / 4)) | {"crit": "aic"}
        negative = name.endswith(("links.LogC", "links.NegativeBinomial"))  # as their domains are
        values |= dict.fromkeys(("z", "lin_pred"), place((-1) ** negative * (1 + X[:, 0] / 2)))
        values |= {"distribution_fn": _Poisson, "linear_model_to_mean_fn": lambda r: 1 + r * r}
        if name.endswith("MNLogit"):
            values["X"] = place(X[:, :2])  # the predictors of its cdf
        if name.endswith(".Terms"):
            with place.current():
                terms = glmcore.Family("poisson").terms(response, eta)
            values |= terms._asdict() | {"inner": SimpleNamespace(first=eta, second=eta)}
        if name.endswith("LogitGam"):
            smoothers = pkgutil.resolve_name("glmcore.compat.statsmodels.BSplines")
            values["smoother"] = smoothers(values["x"], [5], [3])
        values |= {"time": self.y, "event": place(X[:, 2] < 0.5)}
        if name == "glmcore.load":
            glmcore.fit(self.X, self.y, "poisson").save(self.file)
        return values

    def _options(self, name, target, values):
        """Optional arguments, which make a call small or lead it through more of the code."""
        halves = [self._indices(np.arange(k, N, 2)) for k in (0, 1)]
        options = {
            "fit": {"family": "poisson", "weights": self.weights},
            "fit_path": GRID,
            "cross_validate": GRID | {"folds": [halves, halves[::-1]]},
            "fit_gam": SMOOTH,
            "load": {"like": self.X},
            "check_family": {"like": self.X},
            "check_operator": {"X": Products(self.X), "like": self.X},
        }.get(target.__name__, {})
        if name == "glmcore.MultinomialFit":
            return self._classes(self.place)
        if name == "glmcore.CoxFit":
            return self._survival(self.place)
        if name == "glmcore.compat.tfp.fit":
            return {"fast_unsafe_numerics": False}
        if name.endswith("statsmodels.families.NegativeBinomial"):
            return {"alpha": 0.5}
        if name.endswith("statsmodels.families.Tweedie"):
            return {"var_power": 1.5}
        if name.endswith("CV"):
            return {"alphas": [0.1, 0.01], "cv": 2}
        return options

    def _response(self, short, place):
        own = {"CoxFit": self._survival, "MultinomialFit": self._classes}.get(short)
        return own(place) if own else {"y": place(self.host[1])}

    def _classes(self, place):
        return {"y": place(self.host[1] % 3), "family": "multinomial"}

    def _survival(self, place):
        y = glmcore.Survival(place(self.host[1]), place(np.arange(N) % 4 > 0))
        return {"y": y, "family": "cox"}

    def _member_options(self, member, method):
        options = {
            "fit": {"disp": 0},
            "fit_regularized": {"disp": 0, "alpha": 0.5},
            "score_test": {"exog_extra": self.place(self.host[0][:, :1] ** 3)},
            "deviance_of": {"y": self.place(self.host[1] % 3), "weights": self.weights},
        }.get(member, {})
        accepted = inspect.signature(method).parameters
        return {name: value for name, value in options.items() if name in accepted}

    def _call(self, function, values, options):
        required = [
            name
            for name, p in inspect.signature(function).parameters.items()
            if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD and name not in options
        ]
        lacking = [name for name in required if name not in values]
        assert not lacking, f"{function} needs {lacking}: add a value to Tour.values"
        return function(**{name: values[name] for name in required}, **options)

    def _indices(self, rows):
        return self.place.xp.asarray(rows, device=self.place.device)

    def _compared(self, short, full):
        X, y = self.X[:, :1], self.y
        if short == "ZeroInflatedFit":
            return full.lr_test(glmcore.fit_zero_inflated(X, y))
        if short in ("CoxFit", "MultinomialFit"):
            return full.lr_test(glmcore.fit(X, **self._response(short, self.place)))
        if short == "Fit":
            return full.lr_test(glmcore.fit(X, y, "poisson", weights=self.weights))
        unpenalized = [glmcore.fit_gam(A, y, **SMOOTH, smoothing=0) for A in (self.X, X)]
        return unpenalized[0].lr_test(unpenalized[1])

    def _with_levels(self, short, function):
        """Only a frame has categoricals, so such a model reaches a device through a file."""
        frame = pd.DataFrame({"x": self.host[0][:, 0], "level": list("abc") * (N // 3)})
        options = self._response(short, np.asarray) | (SMOOTH if short == "GAMFit" else {})
        function(frame, **options).save(self.file)
        return glmcore.load(self.file, like=self.X)

    def _errors(self, result, kind):
        clustered = kind in ("cluster", "jackknife")
        return result.std_errors(kind, self._indices(np.arange(N) % 6) if clustered else None)

    def _statsmodels_result(self, result, values):
        """The interface does not pin these, so they are all the public names that it has."""
        values, found = values | {"r_matrix": np.eye(len(result.model._names))[-2:-1]}, {}
        for member in (name for name in dir(result) if name[0] != "_"):
            try:
                value = getattr(result, member)
                value = self._call(value, values, {}) if inspect.ismethod(value) else value
            except NotImplementedError as error:
                if "device" in str(error):
                    raise
                value = None
            except AttributeError:
                if "alpha" not in member:  # which only a negative binomial has
                    raise
                value = None
            found[f"fit().{member}"] = value
        return found


class _Poisson:
    """The least that `CustomExponentialFamily` asks of a distribution."""

    def __init__(self, mean):
        self.rate = mean

    def variance(self):
        return self.rate

    def log_prob(self, y):
        return -self.rate
