"""Reproduction numbers from the next-generation matrix, by automatic differentiation.

See Diekmann, Heesterbeek & Metz (1990) and van den Driessche & Watmough (2002).
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxepi.errors import ComputationError, InputError, unknown_name
from jaxepi.model.axes import names_of, shape_of
from jaxepi.model.compartments import in_first_stages
from jaxepi.model.fields import at_time, is_traced, with_fields
from jaxepi.model.infection import Infection, infection_of
from jaxepi.model.labels import Side, laid_along, mismatch
from jaxepi.model.leap import Leap, Runner
from jaxepi.model.linearised import seeded_rates
from jaxepi.model.matching import model_in_arrays
from jaxepi.model.model import Compartments, Counts, Flow, Model, settled
from jaxepi.model.routes import at_risk, current_flows, total_rates, transfer
from jaxepi.model.seasons import period_of, periodic_radius, spectral_radius
from jaxepi.model.start import initial_state
from jaxepi.model.structure import structure_of
from jaxepi.model.tripping import triggers_of
from jaxepi.model.wiring import summed_onto
from jaxepi.runtime import compiled

if TYPE_CHECKING:
    import xarray as xr


def r0(model: Model, t0: float | Array = 0.0, process: Runner | None = None) -> float | Array:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    The population is that of `model.disease_free()`, or else the initial one with everyone susceptible again.
    Under periodic forcing it is the number for the whole cycle (Bacaër & Guernaoui 2006). Other rates are held at
    their values at `t0`, and pulses play no part. Each step between host and vector is a generation; shedding into a
    reservoir is not. It works under `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        t0: The start, in model time.
        process: The process that runs the model; by default, one in continuous time. In a `ChainBinomial` people
            are infectious for whole steps, and so for longer.

    Raises:
        InputError: If the definition leaves open who is infected or who is susceptible.
    """
    model = model_in_arrays(model)
    leap = _leap_of(process, None)
    if is_traced((model, jnp.add(t0, 0.0))):  # under `jit` even a sum of constants is traced
        return basic(model, t0, leap)
    return checked_basic(model, float(t0), leap)


def checked_basic(model: Model, t0: float, leap: Leap | None) -> float:
    """R0 for a model whose values are arrays, or an error that says why it has none."""
    structure_of(model, t0, t0)
    value = float(_compiled_basic(model, np.array(t0, float), leap))
    if not np.isfinite(value):
        raise ComputationError(
            f"{type(model).__name__} has no finite R0 at these values. Either the infected never stop being so; "
            "or infection has no finite slope when nobody is infected, as with `I ** 0.97`; or the rates follow "
            "cycles that have no period in common, in which case use `rt`."
        )
    return value


def _leap_of(process: Runner | None, times: np.ndarray | None) -> Leap | None:
    if not isinstance(process, Runner | None):
        raise InputError(f"`process` must be a process such as ODE() or ChainBinomial(dt=0.1), not {process!r}.")
    return None if process is None else process.leap(times)


def rt(model: Model, paths: "xr.Dataset", process: Runner | None = None) -> "xr.DataArray":
    """The effective reproduction number along some paths, such as those from `simulate`.

    At each time it is the spectral radius of the next-generation matrix, with the rates, the susceptible
    people and every denominator held as they are then: the instantaneous reproduction number (Fraser 2007).
    To reinfect someone who still carries infection counts as a new infection. At an endemic equilibrium it is 1.

    Args:
        model: The model, with the values that gave the paths.
        paths: Every compartment and latent field, over `time` in model time and any other dimensions.
        process: The process that gave them, as for `r0`.
    """
    import xarray as xr

    if not isinstance(paths, xr.Dataset) or "time" not in paths.coords or paths["time"].dtype.kind not in "iuf":
        raise InputError("`paths` must be a dataset like that from `simulate`, with `time` in model time.")
    model = model_in_arrays(model)
    structure = structure_of(model, float(paths["time"].min()), float(paths["time"].max()))
    states: dict[str, Any] = {}
    outer = paths["time"]
    for name, shape in structure.states.items():
        if name not in paths:
            raise unknown_name("variable", name, paths.data_vars, "in `paths`")
        own = names_of(structure.coords[name])
        if tuple(paths[name].sizes.get(axis) for axis in own) != shape:
            raise InputError(f"{name!r} in `paths` must keep all its strata, along {', '.join(own)}.")
        people = paths[name]
        for axis, labels in structure.coords[name]:
            if axis in people.coords:
                side = Side(axis, tuple(people[axis].to_numpy().tolist()))
                if not side.holds(labels):
                    raise mismatch(f"{name!r} in `paths`", [side], ((axis, labels),))
                people = people.isel({axis: side.order(labels)})
        outer = people.isel(dict.fromkeys(own, 0), drop=True) if not states else outer
        states[name] = people.transpose(*outer.dims, *own).to_numpy().reshape(outer.size, *shape).astype(float)
    times = paths["time"].broadcast_like(outer).transpose(*outer.dims).to_numpy().astype(float).ravel()
    values = _compiled_effective(model, times, states, _leap_of(process, np.unique(times)))
    return xr.DataArray(values.reshape(outer.shape), outer.coords, outer.dims, "Rt")


def basic(model: Model, t0: ArrayLike, leap: Leap | None, by_cycle: bool = True) -> Array:
    """R0, for compiled code. Unless it is `by_cycle`, periodic rates too are held at `t0`."""
    start = jnp.asarray(t0, float)
    infection = infection_of(model)
    own, state = settled(model, start, _disease_free(model, start, infection))
    period = period_of(lambda t: current_flows(own, t, state), start) if by_cycle else None
    if period is None:
        return _generation(own, start, state, infection, leap).radius
    dt = None if leap is None else jnp.asarray(leap.dt)
    return periodic_radius(lambda t: _generation(own, t, state, infection, leap)[:2], start, period, dt)


def effective(model: Model, times: ArrayLike, states: Compartments, leap: Leap | None) -> Array:
    """The effective reproduction number at each row of a path, for compiled code."""
    infection = infection_of(model)

    def at(row: tuple[Array, Compartments]) -> Array:
        own, people = settled(model, *row)
        return _generation(own, row[0], people, infection, leap).radius

    return lax.map(at, (times, states))


def infected_compartments(model: Model, t0: float) -> list[str]:
    """The compartments that carry infection, as `r0` takes them."""
    infection = infection_of(model)
    if infection.is_stated:
        return list(infection.leads_to)
    return [name for name, is_infected in _infected(model, np.array(t0, float)).items() if is_infected]


@compiled
def _infected(model: Model, t0: Any) -> dict[str, ArrayLike]:
    _, people = settled(model, t0, initial_state(model, t0))
    return _linearised(model, t0, jax.tree.map(jnp.ones_like, people), infection_of(model), None)[0]


_compiled_basic = compiled(basic)
_compiled_effective = compiled(effective)


def _disease_free(model: Model, t0: Array, infection: Infection) -> Compartments:
    stated = at_time(model, t0).disease_free()
    plan = infection.plan
    if stated is None:
        if infection.doubt:
            raise InputError(
                f"The R0 of {type(model).__name__} is not clear: {infection.doubt}. "
                "Give the wholly susceptible population in the model's `disease_free` method."
            )
        return _sent_home(initial_state(model, t0), infection)
    state = {name: jnp.zeros(shape_of(coords)) for name, coords in plan.coords.items()}
    for name, people in stated.items():
        if name not in state:
            raise unknown_name("compartment", name, state, "in `disease_free`")
        people = laid_along(people, plan.coords[name], f"{name!r} in `disease_free`")
        if jnp.shape(size := jnp.asarray(people, float)) != state[name].shape:
            raise InputError(f"{name!r} in `disease_free` must have shape {state[name].shape}, not {size.shape}.")
        state[name] = size
    switches = {name: initial_state(model, t0)[name] for name in triggers_of(model, t0)}
    return in_first_stages(state, plan) | switches


def _sent_home(state: Compartments, infection: Infection) -> Compartments:
    """The state with everyone back in the susceptible compartment of their population."""
    plan = infection.plan
    after = dict(state)
    for name in dict.fromkeys([*infection.homes, *infection.leads_to]):
        home = infection.homes.get(name)
        if home == name:
            continue
        leaving = state[name]
        after[name] = after[name] - leaving
        if home is not None:
            people = leaving.sum(0) if name in plan.stages else leaving
            if plan.is_named:
                own = names_of(plan.coords[name])
                wanted = names_of(plan.coords[home])
                people = summed_onto(people, own, tuple(axis for axis in wanted if axis in own))
                people = people.reshape([len(labels) if axis in own else 1 for axis, labels in plan.coords[home]])
            after[home] = after[home] + people * (people.size / after[home].size)
    return after


def _linearised(
    model: Model, t: Array, state: Compartments, infection: Infection, leap: Leap | None
) -> tuple[dict[str, ArrayLike], tuple[Array, ...]]:
    """Whether each compartment that may be infected is, and the slopes of the four kinds of change in them."""
    names = list(infection.leads_to)
    new = (*infection.infections, *infection.births)
    zero, unravel = ravel_pytree([jnp.zeros_like(state[name]) for name in names])

    routes = current_flows(model, t, state)
    driven = [name for name, flow in routes.items() if name in new or flow.source is None]
    slowing = dict.fromkeys(routes, jnp.ones(())) if leap is None else leap.slowing(routes, leap.dt)
    arrivals = {name: with_fields(routes[name], {"source": None}) for name in infection.reinfections}

    def change(kept: dict[str, Flow], speeds: Counts) -> Array:
        counts = {name: speeds[name] * slowing[name] for name in kept}
        moved = transfer(jax.tree.map(jnp.zeros_like, state), kept, counts)
        return ravel_pytree([moved[name] for name in names])[0]

    def slopes(infected: dict[str, ArrayLike]) -> tuple[Array, ...]:
        """Of the infections, the infected births, the reinfections and all other changes, in the infected."""
        cleared = state | {name: jnp.where(infected[name], 0.0, state[name]) for name in names}
        # The part of a rate that the infected add is reinfection. Its arrivals are new, and have not just moved on.
        without = seeded_rates(model, t, state, cleared) if arrivals else {}
        pressure = {name: jnp.maximum(routes[name].rate - without[name], 0.0) for name in arrivals}

        def changes(seeds: Array) -> tuple[Array, ...]:
            seeded = state | {name: cleared[name] + each for name, each in zip(names, unravel(seeds), strict=True)}
            rates = seeded_rates(model, t, state, seeded)
            # The infected leave at the rates per head that hold now, and infect those who really are susceptible.
            caused = {name: rates[name] * at_risk(routes[name], state) for name in (*driven, *arrivals)}
            speeds = total_rates(routes, seeded) | {name: caused[name] for name in driven}
            reinfected = {name: pressure[name] * at_risk(routes[name], seeded) for name in arrivals}
            return (
                change({name: routes[name] for name in infection.infections}, speeds),
                change({name: routes[name] for name in infection.births}, speeds),
                change(arrivals, caused),
                change({name: routes[name] for name in routes if name not in new}, speeds)
                - change(arrivals, reinfected),
            )

        return jax.jacfwd(changes)(zero)

    infected: dict[str, ArrayLike] = dict.fromkeys(names, True)
    if not infection.is_stated:  # those who are infectious, or may become so
        columns = unravel(jnp.abs(lax.stop_gradient(slopes(infected)[0])).sum(0))
        infectious = {name: (each != 0).any() for name, each in zip(names, columns, strict=True)}
        infected = {name: jnp.array([infectious[each] for each in infection.leads_to[name]]).any() for name in names}
    return infected, slopes(infected)


class _Generation(NamedTuple):
    """The rates at which the infected arise, those at which they move on, and the rows that infection enters."""

    gains: Array
    losses: Array
    rows: np.ndarray

    @property
    def radius(self) -> Array:
        """The reproduction number. The other rows of gains × losses⁻¹ are 0, so leaving them out keeps it."""
        gains, losses, rows = self
        return spectral_radius(gains[rows] @ jnp.linalg.solve(losses, jnp.eye(len(losses))[:, rows]))


def _generation(model: Model, t: Array, state: Compartments, infection: Infection, leap: Leap | None) -> _Generation:
    infected, (infections, births, reinfections, others) = _linearised(model, t, state, infection, leap)
    names = list(infected)
    counts = jnp.concatenate([jnp.full(state[name].size, infected[name]) for name in names])
    both = counts[:, None] & counts
    gains = jnp.where(both, infections + births + jnp.where(reinfections > 0, reinfections, 0.0), 0.0)
    losses = jnp.where(both, -others, 0.0)
    # A dead end that infects nobody adds nothing, however long people stay in it.
    losses += jnp.diag((jnp.diag(losses) == 0) & (gains == 0).all(0)) / (1.0 if leap is None else 2 * leap.dt)
    routes = current_flows(model, t, state)
    entered = {routes[name].target for name in (*infection.infections, *infection.births, *infection.reinfections)}
    rows = np.flatnonzero(np.concatenate([np.full(state[name].size, name in entered) for name in names]))
    return _Generation(gains, losses, rows)
