"""Judging a fit from the textbook formulas. Nothing here comes from glmcore."""

import numpy as np
from scipy import optimize, special


def mean_and_slope(link, eta):
    """The mean, one less the mean, and the mean's derivative."""
    if link == "logit":
        mean, rest = special.expit(eta), special.expit(-eta)
        return mean, rest, mean * rest
    if link == "probit":
        return special.ndtr(eta), special.ndtr(-eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    if link == "cloglog":
        return -np.expm1(-np.exp(eta)), np.exp(-np.exp(eta)), np.exp(eta - np.exp(eta))
    if link == "cauchit":
        return np.arctan2(1, -eta) / np.pi, np.arctan2(1, eta) / np.pi, 1 / (np.pi * (1 + eta**2))
    mean, slope = {
        "identity": lambda: (eta, np.ones_like(eta)),
        "log": lambda: (np.exp(eta), np.exp(eta)),
        "inverse": lambda: (1 / eta, -1 / eta**2),
        "sqrt": lambda: (eta**2, 2 * eta),
        "softplus": lambda: (np.logaddexp(0, eta), special.expit(eta)),
    }[link]()
    return mean, 1 - mean, slope


def row_gradient(case, eta):
    """The derivative of each row's loss, (mean - y) mean' / variance, and its Fisher weight."""
    y, (mean, rest, slope) = case.y, mean_and_slope(case.link, eta)
    if case.family == "binomial":
        up, down = np.where(y > 0, y * slope / mean, 0), np.where(y < 1, (1 - y) * slope / rest, 0)
        return down - up, np.nan_to_num(slope**2 / (mean * rest))
    powers = {"gaussian": 0, "poisson": 1, "tweedie": 1.5, "gamma": 2, "inverse_gaussian": 3}
    nb = case.family == "negative_binomial"
    variance = mean + mean**2 / case.shape if nb else mean ** powers[case.family]
    ratio = np.where(slope == 0, 0, slope / variance)
    return (mean - y) * ratio, slope * ratio


class Geometry:
    """A case with the intercept as its first parameter, and columns centred to match."""

    def __init__(self, case):
        self.case, self.live = case, case.weights > 0
        X, w = case.X[self.live], case.weights[self.live]
        center = w @ X / w.sum()
        sd = np.sqrt(w @ (X - center) ** 2 / w.sum())
        varies = np.ptp(X, axis=0) > 0
        scale = np.where(varies, sd, 1.0) if case.standardize else 1.0
        self.center = np.where(varies, center, X[0]) * case.intercept
        self.X, self.w = np.c_[np.full(len(X), float(case.intercept)), X - self.center], w
        self.l1, self.l2 = np.r_[0, case.l1 * scale], np.r_[0, case.l2 * scale**2]
        self.lower, self.upper = np.r_[-np.inf, case.lower], np.r_[np.inf, case.upper]
        self.norms = np.sqrt(w @ self.X**2)

    def eta(self, coef, intercept):
        return (self.case.X @ coef + intercept + self.case.offset)[self.live]

    def residual(self, coef, intercept, eps, walls=None):
        """The largest KKT violation as a cosine, beyond what rounding to ``eps`` explains.

        ``walls`` marks rows that may press on the edge of the domain with any force.
        """
        case, theta = self.case, np.r_[intercept, coef]
        if (theta < self.lower).any() or (theta > self.upper).any():
            return np.inf
        eta = case.X @ coef + intercept + case.offset
        r, fisher = (v[self.live] for v in row_gradient(case, eta))
        gradient = (self.w * r) @ self.X + 2 * self.l2 * theta
        if not np.isfinite(gradient).all():
            return np.inf
        null = row_gradient(case, np.full_like(eta, eta[self.live].mean()))[0][self.live]
        if not (self.l1.any() or self.l2.any()) and self.w @ r**2 <= eps * (self.w @ null**2):
            return 0.0  # every row is fitted exactly, so the cosines are rounding over rounding
        at_zero = np.where(theta == 0, self.l1, 0)
        gradient = gradient + self.l1 * np.sign(theta)
        low = np.where(theta == self.upper, -np.inf, -at_zero)
        high = np.where(theta == self.lower, np.inf, at_zero)
        scale = self.norms * np.sqrt(self.w @ r**2) + 1e-300
        size = (np.abs(case.X) @ np.abs(coef) + abs(intercept) + np.abs(case.offset))[self.live]
        size = size + np.abs(self.center) @ np.abs(coef)  # the terms that cancel in the intercept
        size = size + (case.link not in ("identity", "inverse", "sqrt"))
        if walls is not None:
            gradient, fisher = self._with_forces(gradient, walls, low, high, scale), fisher * ~walls
        rounding = 16 * eps * (self.w * (fisher * size + np.abs(r))) @ np.abs(self.X)
        violation = np.abs(gradient - np.clip(gradient, low, high))
        return np.max(np.maximum(violation - rounding, 0) / scale)

    def _with_forces(self, gradient, walls, low, high, scale):
        """Add the multipliers of the rows on the edge that best balance the gradient."""
        outward = np.where(
            (self.case.y[self.live][walls] == 1) & (self.case.family == "binomial"), 1, -1
        )
        pushes, slack = (self.X[walls] * outward[:, None]).T, np.flatnonzero(low < high)
        scale = np.where(self.norms > 0, scale, 1.0)
        matrix = np.c_[pushes / scale[:, None], -np.eye(len(scale))[:, slack]]
        k = walls.sum()
        bounds = (
            np.r_[np.zeros(k), (low / scale)[slack]],
            np.r_[[np.inf] * k, (high / scale)[slack]],
        )
        forces = optimize.lsq_linear(matrix, -gradient / scale, bounds, method="bvls").x[:k]
        return gradient + pushes @ forces

    def rows_on_edge(self, coef, intercept, eps):
        """Rows whose predictor has reached the end of its domain with a finite loss."""
        case, eta = self.case, self.eta(coef, intercept)
        y, near = case.y[self.live], eps ** (1 / 4) * max(np.abs(eta).max(), 1e-300)
        if (case.family, case.link) == ("inverse_gaussian", "inverse"):
            return np.abs(eta) < near
        if case.link in ("identity", "sqrt") and case.family != "gaussian":
            top = (y == 1) & (np.abs(1 - eta) < near) & (case.family == "binomial")
            return ((y == 0) & (np.abs(eta) < near)) | top
        return (y == 1) & (np.abs(eta) < near) & (case.family == "binomial" and case.link == "log")

    def has_no_optimum(self, left_out=False):
        """Whether some free direction lowers the loss of some rows for ever and raises none."""
        case, y = self.case, self.case.y[self.live]
        bottom = {"identity": 0, "sqrt": 0, "inverse": 1}.get(case.link, -1)
        top = case.link in ("logit", "probit", "cloglog", "cauchit")
        way = np.where(y <= 0, bottom, np.where(y >= 1, top, 0))
        free = (self.l1 == 0) & (self.l2 == 0) & (self.norms > 0) & ~np.asarray(left_out)
        if not free.any() or not way.any():
            return False
        X = self.X[:, free] / self.norms[free]
        limits = zip(self.lower[free], self.upper[free])
        bounds = [(-1 if low == -np.inf else 0, 1 if high == np.inf else 0) for low, high in limits]
        gains, still = (X * way[:, None])[way != 0], X[way == 0]
        found = optimize.linprog(
            -gains.sum(axis=0), -gains, np.zeros(len(gains)), still, np.zeros(len(still)), bounds
        )
        return found.status == 0 and -found.fun > 1e-6
