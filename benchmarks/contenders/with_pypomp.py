"""pypomp's own He et al. model ("001", with alpha and deaths), at the published estimates."""

import jax
import pypomp


def _london(float64):
    jax.config.update("jax_enable_x64", float64)
    measles = pypomp.models.UKMeasles
    estimates = measles.AK_mles()["London"].to_dict() | {"alpha": 0.976, "mu": 0.02}
    return measles.pomp("London", pypomp.PompParameters(estimates), model="001", clean=True), estimates


def london_filter(particles, replicates, float64):
    london, _ = _london(float64)

    def run(seed):
        london.pfilter(J=particles, reps=replicates, key=jax.random.key(seed))
        return london.results_history[-1].logLiks.to_numpy().ravel().tolist()

    return run


def london_if2(particles, iterations):
    london, estimates = _london(True)
    sizes = pypomp.RWSigma(
        {name: 0.0 if name in ("mu", "R_0") else 0.005 for name in estimates}, ["S_0", "E_0", "I_0", "R_0"]
    )

    def run(seed):
        london.mif(
            J=particles,
            M=iterations,
            rw_sd=sizes,
            theta=pypomp.PompParameters([estimates] * 2),
            key=jax.random.key(seed),
        )
        return london.theta.logLik.ravel().tolist()

    return run
