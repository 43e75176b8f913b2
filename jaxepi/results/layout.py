"""Labelling a problem's arrays in ArviZ's layout, and recording where a result came from."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi.errors import InputError
from jaxepi.problem.problem import Problem
from jaxepi.process.simulate import labelled
from jaxepi.random.seeds import as_key

QUANTILES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_DIMENSIONS = ("time", "chain", "draw", "quantile", "replicate")


def variable_name(name: str) -> str:
    """A user's name as a NetCDF variable, which cannot hold '/' or be named like a dimension."""
    return f"{name}_" if name in _DIMENSIONS else name.replace("/", "∕")


def by_parameter(params: Mapping[str, Any], coords: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Values of parameters, each with the leading dimensions in `coords`."""
    return labelled({variable_name(name): np.array(value) for name, value in params.items()}, dict(coords or {}))


def by_stream(
    problem: Problem,
    arrays: Mapping[str, Any],
    coords: Mapping[str, Any] | None = None,
    observed: bool = True,
) -> xr.Dataset:
    """Arrays over the rows of the grid, cut down to each stream's own rows, or to those with a datum.

    Streams share the dimension `time` if they have the same times. Otherwise each has `<stream>_time`.
    """
    coords = dict(coords or {})
    rows = {name: problem.rows(name, observed) for name in problem.schedules}
    shared = all(np.array_equal(each, next(iter(rows.values()))) for each in rows.values())
    variables = {}
    for name, kept in rows.items():
        dimension = "time" if shared else f"{variable_name(name)}_time"
        times = {dimension: problem.clock.to_labels(problem.space.grid.times[kept])}
        values = np.take(arrays[name], kept, axis=len(coords))
        variables |= labelled({variable_name(name): values}, coords | times).data_vars
    return xr.Dataset(variables)


def by_time(problem: Problem, arrays: Mapping[str, Any], coords: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Arrays over all rows of the grid. Compartments and flows come in the model's order."""
    structure = problem.structure
    names = [name for name in (*structure.compartments, *structure.counted) if name in arrays]
    times = {"time": problem.clock.to_labels(problem.space.grid.times)}
    return labelled({name: arrays[name] for name in (*names, *arrays)}, dict(coords or {}) | times)


def stream_rows(problem: Problem, observed: bool = False) -> np.ndarray:
    """The rows of the grid on which any stream has a row, or a datum."""
    return np.unique(np.concatenate([problem.rows(name, observed) for name in problem.schedules]))


def observed_data(problem: Problem) -> xr.Dataset:
    """The data, without the missing rows."""
    return by_stream(problem, {name: stream.values for name, stream in problem.space.streams.items()})


def data_hash(problem: Problem) -> str:
    """A SHA-256 of the times and values that the likelihood covers."""
    digest = hashlib.sha256()
    for name, (times, values, *_) in sorted(problem.schedules.items()):
        present = ~np.isnan(values).reshape(len(times), -1).all(1)
        digest.update(repr((name, problem.clock.to_labels(times[present]).tolist(), values[present].tolist())).encode())
    return digest.hexdigest()


def provenance(problem: Problem, method: str, seed: Any, **settings: Any) -> dict[str, Any]:
    """The facts that every result of a problem records."""
    first = problem.data.index if hasattr(problem.data, "index") else problem.data[next(iter(problem.schedules))].index
    return {
        "method": method,
        "model": type(problem.model).__name__,
        "process": type(problem.process).__name__,
        "estimated": list(problem.transform.names),
        "time_label": "date" if problem.clock.origin is not None else str(first.name or "time"),
        "data_hash": data_hash(problem),
        "seed": seed if isinstance(seed, int) else jax.random.key_data(as_key(seed)),
        "settings": settings,
        "jax_version": jax.__version__,
    }


def require_same_problem(facts: Mapping[str, Any], problem: Problem, place: str) -> None:
    """Refuse to attach a problem that a stored result did not come from."""
    current = provenance(problem, "", 0)
    for key, label in {
        "data_hash": "data",
        "model": "model",
        "process": "process",
        "estimated": "estimated parameters",
    }.items():
        if facts.get(key) != current[key]:
            raise InputError(f"{place} came from a problem that differs from this one in its {label}.")
