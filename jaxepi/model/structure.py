"""Reading a model's names and shapes, and refusing a model that cannot run, before anything compiles."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, unknown_name
from jaxepi.model.fields import at_time, forcings
from jaxepi.model.model import Compartments, Flow, Model, Pulse, flow_shape, initial_state, jump_times

_RESERVED = ("time", "replicate", "chain", "draw", "quantile")


@dataclasses.dataclass(frozen=True)
class Structure:
    """A model's compartments, flows and pulses, in the order it gives them, with their shapes."""

    compartments: dict[str, tuple[int, ...]]
    flows: dict[str, tuple[int, ...]]
    pulses: dict[str, tuple[int, ...]]
    noisy: tuple[str, ...]
    has_jumps: bool

    @property
    def counted(self) -> dict[str, tuple[int, ...]]:
        """Everything that moves people: the flows, then the pulses."""
        return self.flows | self.pulses


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar, or `name[0]`, `name[1]`, ... for the elements of an array."""
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


class _Lookup(dict):
    """The compartments as `flows` sees them during the check: a wrong name gets a helpful error."""

    def __missing__(self, name: str) -> Any:
        raise unknown_name("compartment", name, self, "read in `flows`")


def structure_of(model: Model, start: float, end: float) -> Structure:
    """Check that `model` is well formed and can run from `start` to `end`, and describe it."""
    if not isinstance(model, Model):
        hint = " Call it with its parameter values." if isinstance(model, type) else ""
        raise InputError(f"`model` must be an instance of a subclass of jaxepi.Model, not {model!r}.{hint}")
    check_coverage(model, start, end)
    found = []
    try:
        eqx.filter_eval_shape(
            lambda traced, t: found.append(_trace(traced, t, start, end)), model, np.array(start, float)
        )
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{type(model).__name__} uses a parameter, the time or a compartment as a plain Python or NumPy "
            "value. Write `jnp.where(condition, a, b)` for `if`, and use `jax.numpy` for `math` and `numpy`."
        ) from error
    return found[0]


def check_coverage(tree: Any, start: float, end: float) -> None:
    """Refuse to read a covariate outside its table."""
    slack = 1e-9 * (end - start)
    for name, forcing in forcings(tree).items():
        first, last = forcing.covers()
        if first > start + slack or last < end - slack:
            raise InputError(
                f"The covariate `{name}` covers times {first:.10g} to {last:.10g}, but is needed from "
                f"{start:.10g} to {end:.10g}. Extend it, or shorten the period."
            )


def _trace(model: Model, t: jax.Array, start: float, end: float) -> Structure:
    _check_names("initial", "compartment", at_time(model, t).initial(), None)
    compartments = initial_state(model, t)
    flows = at_time(model, t).flows(t, _Lookup(compartments))
    pulses = at_time(model, t).interventions()
    _check_names("flows", "flow", flows, Flow)
    if pulses != {}:
        _check_names("interventions", "pulse", pulses, Pulse)
    names = [*compartments, *flows, *pulses]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} names two things. Compartments, flows and pulses need distinct names.")
    return Structure(
        {name: value.shape for name, value in compartments.items()},
        {name: _checked_shape(f"flow {name!r}", flow, compartments) for name, flow in flows.items()},
        {name: _checked_shape(f"pulse {name!r}", pulse, compartments) for name, pulse in pulses.items()},
        tuple(name for name, flow in flows.items() if flow.noise is not None),
        jump_times(model, start, end).size > 0,
    )


def _check_names(method: str, kind: str, returned: Any, wanted: type | None) -> None:
    if not isinstance(returned, Mapping) or not returned:
        raise InputError(f"`{method}` must return a dict with at least one {kind} by name, not {returned!r}.")
    for name, value in returned.items():
        if not isinstance(name, str) or not name or name in _RESERVED or "/" in name:
            raise InputError(f"{name!r} cannot name a {kind}: use text without '/', other than {', '.join(_RESERVED)}.")
        if wanted and not isinstance(value, wanted):
            raise InputError(f"The {kind} {name!r} must be a jaxepi.{wanted.__name__}, not {type(value).__name__}.")


def _checked_shape(place: str, route: Flow | Pulse, compartments: Compartments) -> tuple[int, ...]:
    if route.source is None and isinstance(route, Pulse):
        raise InputError(f"The {place} needs a source compartment to take its fraction from.")
    if route.source == route.target:
        raise InputError(f"The {place} goes from {route.source!r} to {route.target!r}: its two ends must differ.")
    for end in (route.source, route.target):
        if end is not None and end not in compartments:
            raise unknown_name("compartment", end, compartments, f"in {place}")
    shape = flow_shape(route, compartments)
    if route.target is not None and compartments[route.target].shape != shape:
        raise InputError(f"The {place} joins compartments of shapes {shape} and {compartments[route.target].shape}.")
    values = {"rate": route.rate, "noise": route.noise} if isinstance(route, Flow) else {"fraction": route.fraction}
    for label, value in values.items():
        if value is None and label == "noise":
            continue
        try:
            jnp.broadcast_to(jnp.asarray(value, float), shape)
        except (TypeError, ValueError):
            given = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"The {label} of the {place} must be numbers of shape {shape}, not {given}.") from None
    return shape
