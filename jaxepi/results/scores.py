"""Proper scores and calibration measures of predictive draws."""

import numpy as np

HUB_QUANTILES = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)
"""The 23 quantiles of FluSight and the COVID-19 Forecast Hub."""


def scores(draws: np.ndarray, observed: np.ndarray, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Score each column of `draws` against its datum. Errors are in the data's unit, and lower is better.

    `crps` is the continuous ranked probability score (Gneiting & Raftery 2007), estimated without bias. `wis` is
    the weighted interval score on the hub's quantiles (Bracher et al. 2021). `pit` is the probability integral
    transform, randomised within ties so that it is uniform for counts too (Czado et al. 2009).
    """
    count, quantiles = len(draws), np.quantile(draws, HUB_QUANTILES, axis=0)
    spread = (2 * np.arange(count) + 1 - count) @ np.sort(draws, axis=0) / (count * (count - 1))
    pinball = ((observed < quantiles) - HUB_QUANTILES[:, None]) * (quantiles - observed)
    below, tied = (draws < observed).sum(0), (draws == observed).sum(0)
    at = dict(zip(HUB_QUANTILES, quantiles, strict=True))
    return {
        "observed": observed,
        "median": at[0.5],
        "crps": np.abs(draws - observed).mean(0) - spread,
        "wis": 2 * pinball.mean(0),
        "pit": (below + generator.uniform(size=observed.shape) * (tied + 1)) / (count + 1),
        "covered_50": (at[0.25] <= observed) & (observed <= at[0.75]),
        "covered_90": (at[0.05] <= observed) & (observed <= at[0.95]),
    }
