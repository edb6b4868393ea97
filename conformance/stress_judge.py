"""Judging a fit from the textbook formulas. Nothing here comes from glmcore."""

import numpy as np
from scipy import optimize, special

POWERS = {"gaussian": 0, "poisson": 1, "tweedie": 1.5, "gamma": 2, "inverse_gaussian": 3}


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


def _hazards(link, eta):
    """The mean's derivative over the mean, and over one less the mean, which underflow apart."""
    if link == "logit":
        return special.expit(-eta), special.expit(eta)
    if link == "probit":
        return tuple(np.sqrt(2 / np.pi) / special.erfcx(s * eta / np.sqrt(2)) for s in (-1, 1))
    if link == "cloglog":
        return np.where(eta > 700, 0, 1 / special.exprel(np.exp(eta))), np.exp(eta)
    if link == "log":
        return np.ones_like(eta), 1 / np.expm1(0 - eta)
    mean, rest, slope = mean_and_slope(link, eta)
    return slope / mean, slope / rest


def row_gradient(case, eta):
    """The derivative of each row's loss, (mean - y) mean' / variance, and its Fisher weight."""
    y, (mean, _, slope) = case.y, mean_and_slope(case.link, eta)
    if case.family == "binomial":
        up, down = _hazards(case.link, eta)
        gradient = np.where(y < 1, (1 - y) * down, 0) - np.where(y > 0, y * up, 0)
        return gradient, np.nan_to_num(up * down)
    power = POWERS.get(case.family)
    if case.link not in ("log", "softplus"):
        variance = mean + mean**2 / case.shape if power is None else mean**power
        ratio = np.where(slope == 0, 0, slope / variance)
        return (mean - y) * ratio, slope * ratio
    # In t = log(mean), since the mean itself may overflow or underflow where the ratios do not.
    linear = (case.link == "log") | (eta < -40)
    t, rate = np.where(linear, eta, np.log(mean)), np.where(linear, 1, slope / mean)
    if power is None:
        odds = t - np.log(case.shape)
        square, single = case.shape * special.expit(odds), special.expit(-odds)
    else:  # the mean's square, and the mean, over the variance
        square, single = np.exp((2 - power) * t), np.exp((1 - power) * t)
    return rate * (square - np.where(y == 0, 0, y * single)), rate**2 * square


class Geometry:
    """A case with the intercept as its first parameter, and columns centred to match."""

    def __init__(self, case):
        self.case, self.live = case, case.weights > 0
        X, w = case.X[self.live], case.weights[self.live]
        center = w @ X / w.sum()
        sd = np.sqrt(w @ (X - center) ** 2 / w.sum())
        varies = np.ptp(X, axis=0) > 0
        # A constant that stands in for the intercept has a deviation of 0, and so no penalty.
        scale = np.where(varies, sd, case.intercept | (X[0] == 0)) if case.standardize else 1.0
        self.center = np.where(varies, center, X[0]) * case.intercept
        self.X, self.w = np.c_[np.full(len(X), float(case.intercept)), X - self.center], w
        self.l1, self.l2 = np.r_[0, case.l1 * scale], np.r_[0, case.l2 * scale**2]
        self.lower, self.upper = np.r_[-np.inf, case.lower], np.r_[np.inf, case.upper]
        self.norms = np.sqrt(w @ self.X**2)

    def eta(self, coef, intercept):
        return (self.case.X @ coef + intercept + self.case.offset)[self.live]

    def is_valid(self, coef, intercept):
        """Whether every row's mean is one that its distribution allows, in the fit's own dtype."""
        case = self.case
        X, coef, b, offset = (
            np.asarray(v, case.dtype) for v in (case.X, coef, intercept, case.offset)
        )
        eta = (X @ coef + b + offset)[self.live].astype(float)
        mean, rest, _ = mean_and_slope(case.link, eta)
        positive = (eta if case.link in ("sqrt", "inverse") else mean) >= 0
        below_one = case.family != "binomial" or (rest >= 0).all()
        return case.family == "gaussian" or (positive.all() and below_one)

    def residual(self, coef, intercept, eps, walls=None, own_terms=False):
        """The largest KKT violation as a cosine, beyond what rounding to ``eps`` explains.

        ``walls`` marks rows that may press on the edge of the domain with any force. With
        ``own_terms``, columns are centred on the rows that bend the loss, and each violation is
        measured against its own terms, so that neither a far row nor a large group can dwarf it.
        """
        case, theta = self.case, np.r_[intercept, coef]
        if (theta < self.lower).any() or (theta > self.upper).any():
            return np.inf
        eta = case.X @ coef + intercept + case.offset
        r, fisher = (v[self.live] for v in row_gradient(case, eta))
        null = row_gradient(case, np.full_like(eta, eta[self.live].mean()))[0][self.live]
        walls = np.zeros(len(r), bool) if walls is None else walls
        # A pull that ends infinitely steep must not widen the scale.
        typical = np.nan_to_num(np.abs(null), nan=1.0, posinf=1.0)
        pull = np.where(walls, np.fmin(np.abs(r), typical), np.abs(r))
        X, center, fisher = self.X, self.center, np.where(walls, 0, fisher)
        if own_terms and case.intercept and self.w @ fisher > 0:
            center = (self.w * fisher) @ case.X[self.live] / (self.w @ fisher)
            X = np.c_[X[:, 0], case.X[self.live] - center]
        gradient = (self.w * np.where(walls, 0, r)) @ X + 2 * self.l2 * theta
        if not np.isfinite(gradient).all():
            return np.inf
        exact = self.w @ r**2 <= eps * (self.w @ null**2) < np.inf
        if exact and not (self.l1.any() or self.l2.any() or own_terms):
            return 0.0  # every row is fitted exactly, so the cosines are rounding over rounding
        at_zero = np.where(theta == 0, self.l1, 0)
        gradient = gradient + self.l1 * np.sign(theta)
        low = np.where(theta == self.upper, -np.inf, -at_zero)
        high = np.where(theta == self.lower, np.inf, at_zero)
        scale = self.norms * np.sqrt(self.w @ pull**2) + 1e-300
        if own_terms:
            # Rows that are fitted exactly still give a scale: their pull if eta were 1% off.
            least = 0.01 * np.median(np.abs(eta[self.live])) * fisher
            scale = (
                (self.w * np.where(walls, typical, pull + least)) @ np.abs(X)
                + np.abs(2 * self.l2 * theta)
                + self.l1
                + 1e-300
            )
        size = self._sizes(coef, intercept, center)
        rounding = 16 * eps * (self.w * (fisher * size + pull)) @ np.abs(X)
        if not np.isfinite(scale + rounding).all():
            return np.inf
        if walls.any():
            yardstick = scale + rounding / eps**0.5
            gradient = gradient + self._forces(X, gradient, r, walls, low, high, yardstick)
        violation = np.abs(gradient - np.clip(gradient, low, high))
        return np.max(np.maximum(violation - rounding, 0) / scale)

    def _sizes(self, coef, intercept, center):
        """The terms of each row's predictor, with those that cancel in the intercept."""
        case = self.case
        size = (np.abs(case.X) @ np.abs(coef) + abs(intercept) + np.abs(case.offset))[self.live]
        return (
            size
            + np.abs(center) @ np.abs(coef)
            + (case.link not in ("identity", "inverse", "sqrt"))
        )

    def _forces(self, X, gradient, r, walls, low, high, scale):
        """The edge rows' share of the gradient, with the multipliers that best balance the rest."""
        top = (self.case.y[self.live][walls] == 1) & (self.case.family == "binomial")
        outward, slack = np.where(top, 1, -1), np.flatnonzero(low < high)
        scale = np.where(self.norms > 0, scale, 1.0)
        pushes = (X[walls] * outward[:, None]).T
        units = np.linalg.norm(pushes / scale[:, None], axis=0) + 1e-300
        matrix = np.c_[pushes / scale[:, None] / units, -np.eye(len(scale))[:, slack]]
        least = np.nan_to_num(outward * (self.w * r)[walls]) * units  # with a multiplier of zero
        bounds = np.r_[least, (low / scale)[slack]], np.r_[units * np.inf, (high / scale)[slack]]
        found = optimize.lsq_linear(matrix, -gradient / scale, bounds, method="bvls", tol=1e-15)
        return pushes @ (found.x[: len(units)] / units)

    def rows_on_edge(self, coef, intercept, eps):
        """Rows whose predictor has reached the end of its domain with a finite loss."""
        case, eta = self.case, self.eta(coef, intercept)
        y, typical = case.y[self.live], np.abs(eta).max() + (np.ptp(case.y[self.live]) == 0)
        near = eps**0.5 * typical + 32 * eps * self._sizes(coef, intercept, self.center).max()
        if (case.family, case.link) == ("inverse_gaussian", "inverse"):
            return np.abs(eta) < near
        if case.link in ("identity", "sqrt") and case.family != "gaussian":
            top = (y == 1) & (np.abs(1 - eta) < near) & (case.family == "binomial")
            return ((y == 0) & (np.abs(eta) < near)) | top
        return (y == 1) & (np.abs(eta) < near) & (case.family == "binomial" and case.link == "log")

    def _balanced(self):
        """The columns at unit norm. Scaling a row, or a column, keeps the directions that separate.

        The linear program would take a far row's column for zero in the others, and a light group
        for absent. So there the norms are of the ordinary rows, and far ones are scaled down.
        """
        case = self.case
        if case.kind == "plain":
            return self.X / self.norms
        X, far = case.X[self.live], np.isin(np.flatnonzero(self.live), case.far_rows)
        X = np.c_[self.X[:, 0], X - np.median(X[~far], axis=0) * case.intercept]
        norms = np.linalg.norm(X[~far], axis=0)
        X = X / np.where(norms > 0, norms, np.abs(X).max(axis=0) + 1e-300)
        return X / np.maximum(np.abs(X).max(axis=1, keepdims=True), 1)

    def has_no_optimum(self, left_out=False):
        """Whether some free direction lowers the loss of some rows for ever and raises none."""
        case, y = self.case, self.case.y[self.live]
        bottom = {"identity": 0, "sqrt": 0, "inverse": 1}.get(case.link, -1)
        top = case.link in ("logit", "probit", "cloglog", "cauchit")
        way = np.where(y <= 0, bottom, np.where(y >= 1, top, 0))
        free = (self.l1 == 0) & (self.l2 == 0) & (self.norms > 0) & ~np.asarray(left_out)
        if not free.any() or not way.any():
            return False
        X = self._balanced()[:, free]
        limits = zip(self.lower[free], self.upper[free])
        bounds = [(-1 if low == -np.inf else 0, 1 if high == np.inf else 0) for low, high in limits]
        gains, still = (X * way[:, None])[way != 0], X[way == 0]
        found = optimize.linprog(
            -gains.sum(axis=0), -gains, np.zeros(len(gains)), still, np.zeros(len(still)), bounds
        )
        return found.status == 0 and -found.fun > 1e-6
