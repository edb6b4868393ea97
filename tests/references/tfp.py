"""Writes tfp.json: what TensorFlow Probability 0.25 returns on the inputs that are stored with it.

Run it with a Python that has tensorflow, tf-keras and tensorflow-probability==0.25.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

glm, rng, N = tfp.glm, np.random.default_rng(0), 24
X = np.c_[np.ones(N), rng.uniform(-1, 1, (N, 2))].round(2)
START = np.array([0.8, 0.1, -0.1])
eta = X @ [1.0, 0.4, -0.3]
RESPONSES = {
    "binary": 1.0 * (rng.random(N) < 0.6),
    "count": 1.0 * np.minimum(rng.poisson(np.exp(eta)), 6),
    "positive": rng.gamma(8, np.exp(eta) / 8).round(2),
    "reciprocal": (1 / eta + 0.1 * rng.normal(size=N)).round(2),
}
FAMILIES = [
    ("Bernoulli", "binary", None),
    ("BernoulliNormalCDF", "binary", None),
    ("Binomial", "binary", None),
    ("Binomial", "count", 7.0),
    ("Poisson", "count", None),
    ("PoissonSoftplus", "count", None),
    *[
        (name, response, parameter)
        for name, response, other in [
            ("GammaExp", "positive", 2.5),
            ("GammaSoftplus", "positive", 2.5),
            ("LogNormal", "positive", 0.5),
            ("LogNormalSoftplus", "positive", 0.5),
            ("NegativeBinomial", "count", 4.0),
            ("NegativeBinomialSoftplus", "count", 4.0),
            ("Normal", "positive", 2.0),
            ("NormalReciprocal", "reciprocal", 0.5),
        ]
        for parameter in (None, other)
    ],
]
OPTIONS = [
    {},
    {"model_coefficients_start": START},
    {"predicted_linear_response_start": eta.round(2)},
    {"model_coefficients_start": START, "predicted_linear_response_start": eta.round(2)},
    {"offset": rng.uniform(0, 1, N).round(2), "dispersion": rng.uniform(1, 3, N).round(2)},
    {"l2_regularizer": 3.0, "dispersion": 2.0},
    {"l2_regularizer": 3.0, "fast_unsafe_numerics": False},
    {"l2_regularizer": 3.0, "l2_regularization_penalty_factor": np.array([0.0, 2.0, 0.5])},
    {"learning_rate": 0.7, "model_coefficients_start": START},
    {"learning_rate": 0.7, "predicted_linear_response_start": eta.round(2)},
]


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return plain(value)
    return float(f"{value:.11g}") if isinstance(value, float) else value


def double(value):
    return value if isinstance(value, bool) else tf.constant(value, tf.float64)


def family_case(name, response, parameter):
    model = getattr(glm, name)(*([] if parameter is None else [double(parameter)]))
    y = RESPONSES[response]
    coef, _, is_converged, n_iter = glm.fit(X, y, model, START, l2_regularizer=double(0.5))
    return {
        "name": name,
        "response": response,
        "parameter": parameter,
        "label": model.name,
        "triple": [v[:4] for v in model(double(eta))],
        "log_prob": model.log_prob(y[:8], eta[:8]),
        "fit": [coef, is_converged, n_iter],
    }


def option_case(options):
    arguments = X, RESPONSES["count"], glm.PoissonSoftplus()
    tensors = {key: double(value) for key, value in options.items()}
    coef, linear, is_converged, n_iter = glm.fit(*arguments, **tensors)
    step = glm.fit_one_step(*arguments, **tensors)[0]
    return {"options": options, "step": step, "fit": [coef, linear[:3], is_converged, n_iter]}


def signature(name):
    member = getattr(glm, name)
    function = member.__init__ if isinstance(member, type) else member
    parameters = inspect.signature(function).parameters.values()
    return [[p.name] if p.default is p.empty else [p.name, p.default] for p in parameters]


document = {
    "X": X,
    "start": START,
    "eta": eta,
    "responses": RESPONSES,
    "families": [family_case(*case) for case in FAMILIES],
    "options": [option_case(options) for options in OPTIONS],
    "signatures": {name: signature(name) for name in dir(glm) if not name.startswith("_")},
}
lines = [f"{json.dumps(key)}: {json.dumps(plain(value))}" for key, value in document.items()]
Path(__file__).with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
