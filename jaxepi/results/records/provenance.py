"""The facts that say where a result came from."""

import hashlib

import jax
import numpy as np

from jaxepi.aliases import Facts
from jaxepi.observe.events import Events
from jaxepi.problem.measures import measures
from jaxepi.problem.panel import Panel
from jaxepi.problem.problem import Problem
from jaxepi.problem.steps import step_of
from jaxepi.random.seeds import SeedLike, as_key
from jaxepi.results.records.versions import versions


def data_hash(problem: Problem) -> str:
    """A SHA-256 of the times and values that the likelihood covers."""
    digest = hashlib.sha256()
    for name, (times, values, *_) in sorted(problem.schedules.items()):
        present = ~np.isnan(values).reshape(len(times), -1).all(1)
        digest.update(repr((name, problem.clock.to_labels(times[present]).tolist(), values[present].tolist())).encode())
    if isinstance(problem.observe, Events):  # whose schedules are only a summary
        events = problem.data if "time" in problem.data else problem.data.reset_index()
        digest.update(repr((events["time"].tolist(), events["flow"].tolist())).encode())
    return digest.hexdigest()


def provenance(problem: Problem | Panel, method: str, seed: SeedLike, **settings: object) -> Facts:
    """The facts that every result of a problem records."""
    if isinstance(problem, Panel):
        hashes = repr([(place, data_hash(each)) for place, each in problem.problems.items()])
        return provenance(problem.first, method, seed, **settings) | {
            "estimated": list(problem.transform.names),
            "data_hash": hashlib.sha256(hashes.encode()).hexdigest(),
            "measures": measures(problem),
            "panel": {"axis": problem.axis, "shared": list(problem.shared), "pooled": list(problem.pooled)},
        }
    first = problem.data.index if hasattr(problem.data, "index") else problem.data[next(iter(problem.schedules))].index
    return {
        "method": method,
        "model": type(problem.model).__name__,
        "process": type(problem.process).__name__,
        "estimated": list(problem.transform.names),
        "dt": step_of(problem),
        "time_label": "date" if problem.clock.origin is not None else str(first.name or "time"),
        "data_hash": data_hash(problem),
        "measures": measures(problem),
        "seed": seed if isinstance(seed, int) else jax.random.key_data(as_key(seed)),
        "settings": settings,
        "jax_version": jax.__version__,
        "versions": versions(),
    } | ({"approximate": True} if problem.is_approximate or problem.blocks else {})
