"""Draw the pictures of this course, beside this file."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import glmcore
from glmcore.solvers import coordinate_sweep, soft_threshold

BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"


def quadratic_model():
    def loss(beta):
        return np.exp(beta) - 10 * beta

    start, beta = 1.0, np.linspace(0.5, 4.0, 300)
    slope, curvature = np.exp(start) - 10, np.exp(start)
    step = -slope / curvature

    def model(beta):
        return loss(start) + slope * (beta - start) + curvature * (beta - start) ** 2 / 2

    figure, ax = plt.subplots(figsize=(6.4, 3.6))
    ax.plot(beta, loss(beta), color=BLUE, label=r"the loss $e^\beta - 10\beta$")
    ax.plot(beta, model(beta), "--", color=ORANGE, label="its quadratic model")
    ax.plot([start + step] * 2, [model(start + step), loss(start + step)], ":", color="gray")
    for length, text, shift in (
        (0, "start", 8),
        (0.5, "t = 1/2 passes", -42),
        (1, "t = 1 fails", -62),
    ):
        at = start + length * step
        ax.plot(at, loss(at), "o", color="black")
        ax.annotate(text, (at, loss(at)), (shift, 10), textcoords="offset points")
    ax.set(xlabel=r"$\beta$", ylim=(-19, 8))
    ax.legend(loc="upper left")
    return figure


def soft_thresholding():
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4))
    z = np.linspace(-3, 3, 601)
    right.plot(z, z, ":", color="gray")
    right.plot(z, soft_threshold(z, 1.0), color="black")
    for x, colour in ((0.6, BLUE), (2.2, ORANGE)):
        best = soft_threshold(np.array(x), 1.0)
        left.plot(z, (z - x) ** 2 / 2 + abs(z), color=colour, label=f"x = {x}")
        left.plot(best, (best - x) ** 2 / 2 + abs(best), "o", color=colour)
        right.plot(x, best, "o", color=colour)
    left.set(xlabel="z", title=r"$(z - x)^2 / 2 + |z|$", xlim=(-1.5, 3), ylim=(0, 5))
    left.legend(loc="lower right")
    right.set(xlabel="x", title="its minimizer, S(x, 1)")
    return figure


def convergence():
    rng, family = np.random.default_rng(0), glmcore.Family("gamma")
    X = rng.normal(size=(100, 5)) + rng.normal(size=(100, 1))
    y = rng.gamma(2.0, np.exp(X @ [0.3, -0.3, 0.2, 0, 0.1]) / 2)
    best = glmcore.fit(X, y, family, intercept=False, tol=1e-14).coef

    def solving(kind):
        def step(beta, terms):
            matrix = X.T @ (getattr(terms, kind)[:, None] * X)
            return beta - np.linalg.solve(matrix, X.T @ terms.gradient)

        return step

    def sweeping(beta, terms):
        return coordinate_sweep(X, terms.information, X.T @ terms.gradient, beta, 0.0)

    figure, ax = plt.subplots(figsize=(6.4, 3.6))
    for label, step, colour in (
        ("Newton's method", solving("hessian"), BLUE),
        ("Fisher scoring", solving("information"), ORANGE),
        ("coordinate sweeps", sweeping, GREEN),
    ):
        beta, errors = np.zeros(5), [np.linalg.norm(best)]
        while errors[-1] > 1e-14 and len(errors) <= 20:
            beta = step(beta, family.terms(y, X @ beta))
            errors.append(np.linalg.norm(beta - best))
        ax.semilogy(errors, "o-", color=colour, markersize=4, label=label)
    ax.set(xlabel="step", ylabel="distance from the optimum", xticks=range(0, 21, 5))
    ax.set(ylim=(1e-14, 10), title="Gamma regression with the log link")
    ax.legend(loc="upper right")
    return figure


if __name__ == "__main__":
    style = {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    with plt.rc_context(style | {"figure.constrained_layout.use": True}):
        for name, draw in (
            ("quadratic-model", quadratic_model),
            ("soft-threshold", soft_thresholding),
            ("convergence", convergence),
        ):
            draw().savefig(Path(__file__).with_name(f"{name}.png"), dpi=110)
