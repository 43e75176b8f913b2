"""Model, Flow and Pulse: the one statement from which every process is derived."""

import abc
from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi.model.fields import Parameterised, Probability, at_time, forcings

Compartments: TypeAlias = dict[str, Array]
"""The number of people in each compartment."""
Counts: TypeAlias = dict[str, Array]
"""The number of people moved by each flow or pulse."""


class Flow(eqx.Module):
    """People moving from `source` to `target`.

    Attributes:
        source: The compartment they leave, or None if they enter the system.
        target: The compartment they join, or None if they leave the system.
        rate: Per head of `source` and per unit of time. With no source, people per unit of time.
        noise: The intensity σ of gamma white noise on the rate, in √time: its increments have mean dt
            and variance σ² dt (Bretó, He, Ionides & King 2009). The ODE follows the mean.
    """

    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    rate: Any
    noise: Any = None


class Pulse(Parameterised):
    """An instant transfer, such as a vaccination campaign or a round of mass treatment.

    Attributes:
        times: When it happens, in model time. An observation at the same time sees the state after it.
        source: The compartment that people leave.
        target: The compartment they join, or None if they leave the system.
        fraction: Each person's chance of being moved, each time.
    """

    times: Any
    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    fraction: Probability


class Model(Parameterised):
    """A compartmental model. Its fields are its parameters; subclasses write `initial` and `flows`."""

    @abc.abstractmethod
    def initial(self) -> Mapping[str, Any]:
        """The people in each compartment at the start. Stochastic processes round them to whole numbers."""

    @abc.abstractmethod
    def flows(self, t: Any, x: Compartments) -> Mapping[str, Flow]:
        """Each flow by name, at time `t` with `x` people in the compartments."""

    def interventions(self) -> Mapping[str, Pulse]:
        """Each pulse by name. Pulses at the same time act in this order."""
        return {}

    def jumps(self, start: float, end: float) -> ArrayLike:
        """The times at which `flows` itself jumps, as in `jnp.where(t < self.day, ...)`.

        The ODE stops and restarts there, which also gives the gradient for a time that is estimated.
        A Forcing lists its own jumps. Times outside `start` to `end` are ignored.
        """
        return np.empty(0)


def initial_state(model: Model, t0: Any) -> Compartments:
    """The model's initial compartments as float arrays."""
    return {name: jnp.asarray(value, float) for name, value in at_time(model, t0).initial().items()}


def flow_shape(flow: Flow | Pulse, compartments: Compartments) -> tuple[int, ...]:
    """A flow has one count for each element of the compartment it leaves, or else of the one it enters."""
    return compartments[str(flow.target if flow.source is None else flow.source)].shape


def current_flows(model: Model, t: Any, compartments: Compartments) -> dict[str, Flow]:
    """The model's flows at time `t`, with rates and noise as float arrays of each flow's shape."""
    flows = {}
    for name, flow in at_time(model, t).flows(t, dict(compartments)).items():
        shape = flow_shape(flow, compartments)
        rate = jnp.broadcast_to(jnp.asarray(flow.rate, float), shape)
        if flow.source is not None:  # 0/0 per head of nobody is harmless
            rate = jnp.where(jnp.isnan(rate) & (compartments[flow.source] == 0), 0.0, rate)
        noise = None if flow.noise is None else jnp.broadcast_to(jnp.asarray(flow.noise, float), shape)
        flows[name] = Flow(flow.source, flow.target, rate, noise)
    return flows


def total_rates(flows: Mapping[str, Flow], compartments: Compartments) -> Counts:
    """People per unit of time along each flow."""
    return {name: flow.rate * (1 if flow.source is None else compartments[flow.source]) for name, flow in flows.items()}


def transfer(compartments: Compartments, routes: Mapping[str, Flow | Pulse], counts: Counts) -> Compartments:
    """The compartments after `counts` people have moved along each route."""
    after = dict(compartments)
    for name, route in routes.items():
        if route.source is not None:
            after[route.source] = after[route.source] - counts[name]
        if route.target is not None:
            after[route.target] = after[route.target] + counts[name]
    return after


def jump_times(model: Model, start: float, end: float) -> Array:
    """Every jump declared by the model and by the forcing inside it, unsorted."""
    declared = [model.jumps(start, end), *(each.jumps(start, end) for each in forcings(model).values())]
    return jnp.concatenate([jnp.asarray(times, float).ravel() for times in declared])
