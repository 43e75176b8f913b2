"""What a problem's likelihood is made of: probabilities, densities or both. Only like can be compared with like."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxepi.model.fields import on_device
from jaxepi.observe.events import Events
from jaxepi.observe.stream import Stream
from jaxepi.problem.panel import Panel
from jaxepi.problem.problem import Problem
from jaxepi.random.distributions import CensoredLogNormal

DENSITIES = "densities"


def measures(problem: Problem | Panel) -> dict[str, str]:
    """In words, for each stream."""
    if isinstance(problem, Panel):
        places = problem.problems.items()
        return {f"{name}[{place}]": each for place, own in places for name, each in measures(own).items()}
    if isinstance(problem.observe, Events):
        return {}
    return {name: _measure(on_device(each), problem.space.grid.times) for name, each in problem.space.streams.items()}


def _measure(stream: Stream, times: np.ndarray) -> str:
    shape = stream.values.shape[1:]
    distribution = stream.distribution(times[0], np.ones(shape))
    words = "probabilities of counts" if distribution.support.is_discrete else DENSITIES
    if distribution.support is constraints.simplex or isinstance(distribution.support, constraints.multinomial):
        return f"{words}, given each row's total"
    if isinstance(distribution, CensoredLogNormal) and (is_censored := np.asarray(stream.values) == 0).any():
        limits = jax.vmap(lambda time: jnp.broadcast_to(stream.distribution(time, np.ones(shape)).limit, shape))(times)
        levels = ", ".join(f"{each:.6g}" for each in np.unique(np.asarray(limits)[is_censored]))
        return f"{words}, with the probabilities of non-detects below {levels}"
    return f"{words}, with the probabilities of censored data" if hasattr(distribution, "censored") else words
