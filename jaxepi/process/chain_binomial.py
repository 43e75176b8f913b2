"""The chain binomial: its step, and that step's exact density."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.model import Compartments, Flow, departures
from jaxepi.process.base import Step, SteppedProcess
from jaxepi.process.exits import draw_step, exits_and_entries
from jaxepi.process.noise import hazards, noise_log_density
from jaxepi.random.densities import log_multinomial, log_poisson
from jaxepi.random.samplers import binomials
from jaxepi.random.seeds import Seed

_CERTAIN = 600.0  # a hazard beyond which exp(−hazard) would underflow


class ChainBinomial(SteppedProcess):
    """The Euler-multinomial process (Bretó, He, Ionides & King 2009).

    In each step a person leaves with probability 1 − exp(−dt × the sum of the exit rates), by an exit
    chosen in proportion to its rate. Entries are Poisson. Rates are taken at the start of the step.

    Attributes:
        dt: The longest step, in model time.
    """

    def draw(self, flows: dict[str, Flow], compartments: Compartments, dt: Array, seed: Seed) -> Step:
        """Draw one step of length `dt`."""
        return draw_step(flows, compartments, dt, seed, _leavers)

    def log_density(self, flows: dict[str, Flow], compartments: Compartments, dt: Array, step: Step) -> Array:
        """The joint log density of a step's counts and of its log noise multipliers."""
        hazard = hazards(flows, dt, step.log_noise)
        exits, entries = exits_and_entries(flows)
        terms = [log_poisson(step.counts[name], hazard[name]) for name in entries]
        for source, names in exits.items():
            exit_hazards = [departures(flows[name], hazard[name]) for name in names]
            total = sum(exit_hazards, jnp.zeros(()))
            counts = [departures(flows[name], step.counts[name]) for name in names]
            staying = compartments[source] - sum(counts)
            capped = jnp.where(total > _CERTAIN, _CERTAIN, total)
            chances = [each * _leaving_per_hazard(total) for each in exit_hazards]
            terms.append(log_multinomial([staying, *counts], [jnp.exp(-capped), *chances]) - staying * (total - capped))
        for name, flow in flows.items():
            if flow.wiring and flow.wiring.choices:
                terms.append(_log_dealt(step.counts[name], hazard[name], flow.wiring.choices))
        return sum((term.sum() for term in terms), noise_log_density(flows, dt, step.log_noise))


def _log_dealt(counts: Array, hazard: Array, choices: int) -> Array:
    """The multinomial density of the leavers' destinations, as that of Poisson counts given their sum."""
    last = tuple(range(-choices, 0))
    leavers, total = counts.sum(last, keepdims=True), hazard.sum(last, keepdims=True)
    scale = lax.stop_gradient(leavers / jnp.where(total > 0, total, 1.0))  # any gives the same; this one, precisely
    given = log_poisson(leavers, jnp.where(total > 0, total * scale, leavers))
    return log_poisson(counts, hazard * scale).sum(last, keepdims=True) - given


def _leavers(requests: list[Any]) -> list[Array]:
    return binomials([(seed, people, -jnp.expm1(-hazard)) for seed, people, hazard in requests])


def _leaving_per_hazard(total: Array) -> Array:
    """(1 − exp(−total)) / total, smooth through 0."""
    tiny = total < 1e-8
    safe = jnp.where(tiny, 1.0, total)
    return jnp.where(tiny, 1 - total / 2, -jnp.expm1(-safe) / safe)
