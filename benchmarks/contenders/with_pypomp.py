"""pypomp: its own He et al. model ("001", with alpha and deaths), and the boarding school with its fast samplers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import stats
from pypomp import types


def _london(float64):
    jax.config.update("jax_enable_x64", float64)
    measles = pypomp.models.UKMeasles
    estimates = measles.AK_mles()["London"].to_dict() | {"alpha": 0.976, "mu": 0.02}
    return measles.pomp("London", pypomp.PompParameters(estimates), model="001", clean=True), estimates


def london_filter(particles, replicates, float64):
    london, estimates = _london(float64)
    copies = math.gcd(replicates, jax.device_count())  # It shares out sets of parameters, and not replicates.
    theta = pypomp.PompParameters([estimates] * copies)

    def run(seed):
        london.pfilter(J=particles, reps=replicates // copies, theta=theta, key=jax.random.key(seed))
        return london.results_history[-1].logLiks.to_numpy().ravel().tolist()

    return run


def _if2(model, estimates, sizes, particles, iterations, starts):
    def run(seed):
        theta = pypomp.PompParameters([estimates] * starts)
        model.mif(J=particles, M=iterations, rw_sd=sizes, theta=theta, key=jax.random.key(seed))
        return model.theta.logLik.ravel().tolist()

    return run


def london_if2(particles, iterations, starts=2, float64=True):
    london, estimates = _london(float64)
    sizes = pypomp.RWSigma(
        {name: 0.0 if name in ("mu", "R_0") else 0.005 for name in estimates}, ["S_0", "E_0", "I_0", "R_0"]
    )
    return _if2(london, estimates, sizes, particles, iterations, starts)


def dacca_if2(particles, iterations, starts, float64):
    jax.config.update("jax_enable_x64", float64)
    dacca = pypomp.models.dacca()
    estimates = dict(dacca.theta[0])
    fixed = ("rho", "c", "alpha", "delta")
    sizes = pypomp.RWSigma({name: 0.0 if name in fixed or name.endswith("_0") else 0.005 for name in estimates}, [])
    return _if2(dacca, estimates, sizes, particles, iterations, starts)


def boarding_school_pmcmc(in_bed, particles, warmup, draws):
    """An adaptive random walk on the logs of the parameters."""
    jax.config.update("jax_enable_x64", True)
    centres = {"beta": 0.0, "gamma": -1.0, "dispersion": 2.0}

    def start(theta_: types.ParamDict, key: types.RNGKey, covars: types.CovarDict, t0: types.InitialTimeFloat):
        return {"S": 762.0, "I": 1.0}

    def step(
        X_: types.StateDict,
        theta_: types.ParamDict,
        key: types.RNGKey,
        covars: types.CovarDict,
        t: types.TimeFloat,
        dt: types.StepSizeFloat,
    ):
        rates = jnp.array([jnp.exp(theta_["beta"]) * X_["I"] / 763, jnp.exp(theta_["gamma"])])
        infected, recovered = pypomp.random.fast_binomial(key, jnp.array([X_["S"], X_["I"]]), -jnp.expm1(-rates * dt))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered}

    def density(
        Y_: types.ObservationDict,
        X_: types.StateDict,
        theta_: types.ParamDict,
        covars: types.CovarDict,
        t: types.TimeFloat,
    ):
        size = jnp.exp(theta_["dispersion"])
        return stats.nbinom.logpmf(Y_["in_bed"], size, size / (size + X_["I"] + 1e-9))

    def prior(theta_: types.ParamDict):
        return sum(stats.norm.logpdf(theta_[name], centre) for name, centre in centres.items())

    first = pypomp.PompParameters([dict(zip(centres, np.log([1.5, 0.5, 10]).tolist(), strict=True))] * 4)
    data = pd.DataFrame({"in_bed": in_bed}, np.arange(1.0, 15), dtype=float)
    school = pypomp.Pomp(data, first, ["S", "I"], 0.0, start, step, dmeas=density, dprior=prior, nstep=4)
    proposal = pypomp.MVNRWAdaptive({"beta": 0.1, "gamma": 0.1, "dispersion": 0.8}, scale_start=50, shape_start=100)

    def run(seed):
        school.results_history.clear()
        school.pmcmc(particles, warmup + draws, proposal, key=jax.random.key(seed), theta=first)
        table = school.traces()
        return [
            np.exp(table.pivot(index="theta_idx", columns="iteration", values=name).to_numpy()[:, -draws:]).tolist()
            for name in centres
        ]

    return run
