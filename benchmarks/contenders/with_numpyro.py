"""The boarding school posterior in plain NumPyro on Diffrax's defaults, with a dense metric."""

import diffrax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.random import key
from numpyro.infer import MCMC, NUTS, init_to_value


def boarding_school_nuts(tolerance, in_bed):
    numpyro.enable_x64()

    def slope(t, x, rates):
        infection = rates[0] * x[0] * x[1] / 763
        return jnp.array([-infection, infection - rates[1] * x[1]])

    def model():
        rates = numpyro.sample("beta", dist.LogNormal(0, 1)), numpyro.sample("gamma", dist.LogNormal(-1, 1))
        dispersion = numpyro.sample("dispersion", dist.LogNormal(2, 1))
        ill = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0,
            14,
            None,
            jnp.array([762.0, 1.0]),
            rates,
            saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            throw=False,
        ).ys[:, 1]
        numpyro.sample("in_bed", dist.NegativeBinomial2(ill, dispersion, validate_args=False), obs=jnp.array(in_bed))

    start = init_to_value(values={"beta": 1.5, "gamma": 0.5, "dispersion": 10.0})
    sampler = MCMC(
        NUTS(model, dense_mass=True, init_strategy=start),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",  # as on any one CPU device; "parallel" fails with Diffrax 0.7 on JAX 0.12
        progress_bar=False,
    )

    def run(seed):
        sampler.run(key(seed))
        draws = sampler.get_samples(group_by_chain=True)
        return [draws[name].tolist() for name in ("beta", "gamma", "dispersion")]

    return run
