"""Gamma white noise on rates (Bretó, He, Ionides & King 2009): drawn and scored in one place."""

import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Flow
from jaxepi.random.densities import log_gamma_of_log
from jaxepi.random.samplers import log_gammas
from jaxepi.random.seeds import Seed, fold, split


def _concentrations(flows: dict[str, Flow], dt: Array) -> dict[str, tuple[Array, Array]]:
    """For each noisy flow, where the noise is on, and the gamma shape dt / σ² there."""
    found = {}
    for name, flow in flows.items():
        if flow.noise is not None:
            on = (flow.noise**2 > 0) & (dt > 0)
            found[name] = on, jnp.where(on, dt, 1.0) / jnp.where(on, flow.noise, 1.0) ** 2
    return found


def draw_log_noise(flows: dict[str, Flow], dt: Array, seed: Seed) -> dict[str, Array]:
    """The log of each noisy rate's multiplier over one step. The multiplier has mean 1 and variance σ²/dt."""
    noisy = _concentrations(flows, dt)
    draws = log_gammas(
        [(split(fold(seed, index), shape.shape), shape) for index, (_, shape) in enumerate(noisy.values())]
    )
    return {
        name: jnp.where(on, draw - jnp.log(shape), 0.0)
        for (name, (on, shape)), draw in zip(noisy.items(), draws, strict=True)
    }


def noise_log_density(flows: dict[str, Flow], dt: Array, log_noise: dict[str, Array]) -> Array:
    """The joint density of the log multipliers."""
    terms = [
        jnp.where(on, log_gamma_of_log(log_noise[name], shape), 0.0).sum()
        for name, (on, shape) in _concentrations(flows, dt).items()
    ]
    return sum(terms, jnp.zeros(()))


def hazards(flows: dict[str, Flow], dt: Array, log_noise: dict[str, Array]) -> dict[str, Array]:
    """Each flow's rate integrated over the step, with its noise."""
    return {
        name: flow.rate * dt * (jnp.exp(log_noise[name]) if name in log_noise else 1) for name, flow in flows.items()
    }
