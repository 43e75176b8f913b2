"""The Niamey fit and its two profiles, as one would write them with SciPy."""

import numpy as np
from scipy import integrate, optimize, special, stats


def niamey(cases):
    times = np.arange(1, 17) / 26

    def loss(point):
        beta = np.exp(point[0])

        def slope(t, x):
            return [-beta * x[0] * x[1], (beta * x[0] - 365 / 13) * x[1]]

        ill = integrate.solve_ivp(slope, (0, times[-1]), [20_000, 1], "LSODA", times, rtol=1e-7, atol=1e-12).y[1]
        return -stats.poisson.logpmf(cases, special.expit(point[1]) * ill).sum()

    def run(seed):
        fit = optimize.minimize(loss, [-6, special.logit(0.2)], method="Nelder-Mead", options={"xatol": 1e-6})

        def excess(value, held):
            other = fit.x[1 - held]
            best = optimize.minimize_scalar(
                lambda free: loss([value, free][:: 1 - 2 * held]), (other - 0.01, other + 0.01), tol=1e-6
            )
            return best.fun - fit.fun - stats.chi2.ppf(0.95, 1) / 2

        ends = [
            optimize.brentq(excess, fit.x[held], fit.x[held] + sign * reach, (held,), xtol=1e-6)
            for held, reach in enumerate([0.02, 0.2])
            for sign in (-1, 1)
        ]
        return [*ends[:2], *special.expit(ends[2:])]

    return run
