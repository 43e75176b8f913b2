"""How far TSIR's estimates err, by a bootstrap in which the reports are noisy."""

from typing import NamedTuple

import numpy as np

from jaxepi.classic.bootstrap import DRAWS, with_noise
from jaxepi.classic.susceptibles import Reconstruction


class Regression(NamedTuple):
    """A fitted TSIR regression, with each row's season and each season's log β."""

    family: str
    season: np.ndarray
    log_beta: np.ndarray
    alpha: float
    mean_susceptible: float

    def residuals(self, infected: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The working residuals on the log scale, and their weights."""
        susceptible = np.maximum(self.mean_susceptible + deviation[:-1], 1.0)
        beta = np.exp(self.log_beta)[self.season[:-1]]
        pressure = (infected[:-1] + 1) ** self.alpha
        mean = beta * pressure * susceptible
        ratio = (infected[1:] + 1) / mean
        return (np.log(ratio), np.ones_like(mean)) if self.family == "lognormal" else (ratio - 1, mean)


def errors_of(
    fit: Regression, cases: np.ndarray, series: Reconstruction, is_free: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's error in each season's log(β S̄), in α, and in 1/S̄ over its estimate. `is_free` covers the last two.

    A draw adds the reports' noise to them once more, which shows the bias that it causes, and turns the residuals'
    signs at random (Wu 1986). It is refitted by one step of Fisher scoring, in which those three are nearly linear.
    """
    infected = series.multiplier * cases
    residuals, weights = fit.residuals(infected, series.deviation)
    seasons = np.eye(fit.log_beta.size)[fit.season[:-1]]
    inflation = np.sqrt(residuals.size / (residuals.size - fit.log_beta.size - is_free.sum()))
    # Noise in one report raises one residual and lowers the next, but not the one after, which shows any slow
    # misfit. It is at least that of sampling the cases.
    sampling = cases * np.maximum(1 - 1 / series.multiplier, 0)
    by_sampling = (sampling * (series.multiplier / (infected + 1)) ** 2)[1:-2]
    shares = weights[1:-1] / weights[1:-1].sum()
    excess = residuals[:-2] * (residuals[2:] - residuals[1:-1]) / fit.alpha - by_sampling
    beyond = generator.normal(shares @ excess, np.linalg.norm(shares * (excess - shares @ excess)), DRAWS)
    trend, _ = np.linalg.qr(np.vander(cases.cumsum() / cases.sum(), series.terms))

    errors = np.zeros((DRAWS, fit.log_beta.size + 2))
    estimated = np.r_[np.ones(fit.log_beta.size, bool), is_free]
    for draw, noise in zip(errors, np.maximum(beyond, 0.0), strict=True):
        noisy = series.multiplier * with_noise(cases, sampling + noise * cases**2, generator)
        drift = np.cumsum(noisy - infected)
        deviation = series.deviation - drift + trend @ (drift @ trend)
        own, weights = fit.residuals(noisy, deviation)
        own += inflation * residuals * generator.choice([-1, 1], residuals.size)
        share = deviation[:-1] / np.maximum(fit.mean_susceptible + deviation[:-1], 1.0)
        design = np.c_[seasons, np.log1p(noisy[:-1]), share][:, estimated]
        draw[estimated] = np.linalg.solve(design.T * weights @ design, design.T @ (weights * own))
    # If noise leaves a share λ of a slope, as much again leaves λ/(2 − λ): the first bias is the greater.
    bias = errors.mean(0)
    errors += bias * (1 / max(1 + 2 * bias[-2] / fit.alpha, 0.25) - 1)
    return errors[:, :-2], errors[:, -2], errors[:, -1]
