"""The chain binomial: its step, and that step's exact density."""

import itertools

import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Compartments, Flow
from jaxepi.process.base import Step, SteppedProcess
from jaxepi.process.noise import draw_log_noise, hazards, noise_log_density
from jaxepi.random.densities import log_multinomial, log_poisson
from jaxepi.random.samplers import binomials, poissons
from jaxepi.random.seeds import Seed, fold, split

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
        log_noise = draw_log_noise(flows, dt, fold(seed, 0))
        hazard = hazards(flows, dt, log_noise)
        exits, entries = _exits_and_entries(flows)
        counter = itertools.count(1)

        def request(*arguments: Array) -> tuple[Array, ...]:
            return split(fold(seed, next(counter)), arguments[0].shape), *arguments

        def total(names: list[str]) -> Array:
            return sum(hazard[name] for name in names)  # type: ignore[return-value]

        counts = dict(zip(entries, poissons([request(hazard[name]) for name in entries]), strict=True))
        leaving = binomials(
            [request(compartments[source], -jnp.expm1(-total(names))) for source, names in exits.items()]
        )
        # Deal each compartment's leavers to its exits in turn, all compartments in one batch.
        queues = list(zip(exits.values(), leaving, strict=True))
        while True:
            counts |= {names[0]: left for names, left in queues if len(names) == 1}
            queues = [(names, left) for names, left in queues if len(names) > 1]
            if not queues:
                return Step(counts, log_noise)
            taken = binomials(
                [request(left, _share(hazard[names[0]], total(names))) for names, left in queues]
            )
            counts |= {names[0]: some for (names, _), some in zip(queues, taken, strict=True)}
            queues = [(names[1:], left - some) for (names, left), some in zip(queues, taken, strict=True)]

    def log_density(self, flows: dict[str, Flow], compartments: Compartments, dt: Array, step: Step) -> Array:
        """The joint log density of a step's counts and of its log noise multipliers."""
        hazard = hazards(flows, dt, step.log_noise)
        exits, entries = _exits_and_entries(flows)
        terms = [log_poisson(step.counts[name], hazard[name]) for name in entries]
        for source, names in exits.items():
            total = sum(hazard[name] for name in names)
            counts = [step.counts[name] for name in names]
            staying = compartments[source] - sum(counts)
            capped = jnp.where(total > _CERTAIN, _CERTAIN, total)
            chances = [hazard[name] * _leaving_per_hazard(total) for name in names]
            terms.append(
                log_multinomial([staying, *counts], [jnp.exp(-capped), *chances]) - staying * (total - capped)
            )
        return sum((term.sum() for term in terms), noise_log_density(flows, dt, step.log_noise))


def _exits_and_entries(flows: dict[str, Flow]) -> tuple[dict[str, list[str]], list[str]]:
    exits: dict[str, list[str]] = {}
    for name, flow in flows.items():
        if flow.source is not None:
            exits.setdefault(flow.source, []).append(name)
    return exits, [name for name, flow in flows.items() if flow.source is None]


def _share(part: Array, whole: Array) -> Array:
    return jnp.minimum(part / jnp.where(whole == 0, 1.0, whole), 1.0)


def _leaving_per_hazard(total: Array) -> Array:
    """(1 − exp(−total)) / total, smooth through 0."""
    tiny = total < 1e-8
    safe = jnp.where(tiny, 1.0, total)
    return jnp.where(tiny, 1 - total / 2, -jnp.expm1(-safe) / safe)
