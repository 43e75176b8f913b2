"""What a stream sees. This is the one place where incidence accumulates and resets."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError, unknown_name
from jaxepi.model.model import Compartments, Counts
from jaxepi.model.structure import Structure


class Projection(eqx.Module):
    """A number read from the model's state or flows. Arrays are summed."""

    names: tuple[str, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        kind = type(self).__name__
        if not self.names or not all(isinstance(name, str) for name in self.names):
            raise InputError(f"{kind} takes one or more names, as in {kind}('a', 'b'), not {self.names!r}.")
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{kind}{self.names} would count the same people twice.")

    @abc.abstractmethod
    def check(self, structure: Structure, place: str) -> None:
        """Refuse a name that the model does not have."""

    @property
    def counted(self) -> tuple[str, ...]:
        """The flows and pulses whose counts it needs."""
        return ()

    def empty_tally(self) -> Any:
        """What it remembers between rows, at t0."""
        return None

    @abc.abstractmethod
    def see(self, tally: Any, compartments: Compartments, counts: Counts, resets: Array) -> tuple[Array, Any]:
        """What is seen at the end of an interval, and the tally to carry on, emptied if `resets`."""


class Prevalence(Projection):
    """The people in some compartments at the time of each row."""

    def __init__(self, *compartments: str) -> None:
        self.names = compartments

    def check(self, structure: Structure, place: str) -> None:
        """Refuse a compartment that the model does not have."""
        for name in self.names:
            if name in structure.counted:
                raise InputError(f"{name!r} {place} is a flow, not a compartment. Use Incidence or Cumulative.")
            if name not in structure.compartments:
                raise unknown_name("compartment", name, structure.compartments, place)

    def see(self, tally: Any, compartments: Compartments, counts: Counts, resets: Array) -> tuple[Array, Any]:
        """The people there now."""
        return _total(compartments, self.names), None


class FlowCount(Projection):
    """A running count of the people moved by some flows or pulses."""

    since: Any = eqx.field(static=True)

    def __init__(self, *flows: str, since: Any = None) -> None:
        self.names = flows
        self.since = since

    def check(self, structure: Structure, place: str) -> None:
        """Refuse a flow that the model does not have."""
        for name in self.names:
            if name in structure.compartments:
                raise InputError(
                    f"{name!r} {place} is a compartment. "
                    f"Use Prevalence, or name a flow: {', '.join(structure.counted)}."
                )
            if name not in structure.counted:
                raise unknown_name("flow", name, structure.counted, place)

    @property
    def counted(self) -> tuple[str, ...]:
        """The flows and pulses whose counts it needs."""
        return self.names

    def empty_tally(self) -> Any:
        """Nobody has moved yet."""
        return jnp.zeros(())

    def see(self, tally: Any, compartments: Compartments, counts: Counts, resets: Array) -> tuple[Array, Any]:
        """The people moved since the last reset."""
        total = tally + _total(counts, self.names)
        return total, jnp.where(resets, 0.0, total)


class Incidence(FlowCount):
    """The people moved by some flows since the stream's previous row, whether or not that row is missing.

    Args:
        *flows: Names of flows or pulses.
        since: When the first row's window opens, as a number or a date like the data's. The default is `t0`.
    """

    __init__ = FlowCount.__init__


class Cumulative(FlowCount):
    """The people moved by some flows so far.

    Args:
        *flows: Names of flows or pulses.
        since: When counting starts, as a number or a date like the data's. The default is `t0`.
    """

    __init__ = FlowCount.__init__


def _total(values: dict[str, Array], names: tuple[str, ...]) -> Array:
    return sum((values[name].sum() for name in names[1:]), values[names[0]].sum())
