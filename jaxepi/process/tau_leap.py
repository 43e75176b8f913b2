"""Poisson leaps that cannot overdraw a compartment."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Compartments, Flow
from jaxepi.process.base import Step, SteppedProcess
from jaxepi.process.exits import draw_step
from jaxepi.random.samplers import LARGEST_COUNT, poissons
from jaxepi.random.seeds import Seed


class TauLeap(SteppedProcess):
    """Tau-leaping (Gillespie 2001): in each step a flow moves a Poisson number, with mean dt × its speed.

    If a compartment's exits would take more people than it has, it empties, and its people choose an exit in
    proportion to its rate. Rates are taken at the start of the step.

    Attributes:
        dt: The longest step, in model time.
    """

    def draw(self, flows: dict[str, Flow], compartments: Compartments, dt: Array, seed: Seed) -> Step:
        """Draw one step of length `dt`."""
        return draw_step(flows, compartments, dt, seed, _leavers)


def _leavers(requests: list[Any]) -> list[Array]:
    """One Poisson total for each compartment. Dealt to the exits, it gives independent Poisson counts."""
    wanted = poissons([(seed, jnp.minimum(people * hazard, LARGEST_COUNT)) for seed, people, hazard in requests])
    return [jnp.minimum(count, people) for count, (_, people, _) in zip(wanted, requests, strict=True)]
