"""A data stream laid on the time grid."""

import copy
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxepi.model.fields import at_time
from jaxepi.observe.column import with_cells
from jaxepi.observe.families import Observation
from jaxepi.observe.inputs import Inputs


class Stream(eqx.Module):
    """A column of data, or one for each stratum, and its observation model.

    Attributes:
        family: The observation model.
        values: A datum for each row of the grid: NaN where it is missing or the stream has no row.
        resets: Whether the stream's tally empties after each row; with a delay, which part of its window ends there.
        inputs: The other columns that the family reads, if any.
        is_joint: Whether the distribution of one stratum's datum rests on the others, as a share's does.
    """

    family: Observation
    values: Any
    resets: Any
    inputs: Inputs | None = None
    is_joint: bool = eqx.field(default=False, static=True)

    def family_at(self, time: ArrayLike) -> Observation:
        """The observation model of the row that ends at `time`, with every field at its value there."""
        if self.inputs is None:
            return at_time(self.family, time)
        cells, _ = self.inputs.at(time)
        return at_time(with_cells(self.family, cells.__getitem__), time)

    def _where_known(self, time: Array, values: Array) -> Array:
        return values if self.inputs is None else jnp.where(self.inputs.at(time)[1], values, jnp.nan)

    def mean(self, time: Array, seen: Array) -> Array:
        """The mean of a datum: NaN in a row that lacks an input."""
        return self._where_known(time, self.family_at(time).expected(seen))

    def distribution(self, time: Array, seen: Array) -> dist.Distribution:
        """The distribution of a datum."""
        return self.family_at(time).given(seen)

    def draw(self, time: Array, seen: Array, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """A new datum: NaN in a row that lacks an input."""
        distribution = _with_whole_trials(self.distribution(time, seen))
        try:
            drawn = distribution.sample(key, sample_shape)
        except NotImplementedError:  # JAX draws Poisson counts, and all that rests on them, from its own keys alone
            drawn = distribution.sample(jax.random.key(jax.random.bits(key, dtype=jnp.uint64)), sample_shape)
        return self._where_known(time, drawn)

    def log_likelihood(self, row: ArrayLike, time: Array, seen: Array) -> Array:
        """The log density of a row's data."""
        return self.log_densities(row, time, seen).sum()

    def log_densities(self, row: ArrayLike, time: Array, seen: Array) -> Array:
        """The log density of each datum of a row: 0 if it is missing, and −∞ rather than NaN."""
        value = jnp.asarray(self.values)[row]
        observed = ~jnp.isnan(value)
        # A missing row is scored on harmless stand-ins, since a NaN there would reach the gradient.
        distribution = self.distribution(time, self.needed(observed, seen))
        stand_in = jax.lax.stop_gradient(distribution.support.feasible_like(value))
        return jnp.where(observed, _by_element(distribution, jnp.where(observed, value, stand_in)), 0.0)

    def needed(self, observed: Array, seen: Array) -> Array:
        """What is seen in one row, with 1 wherever no datum rests on it."""
        return jnp.where(observed.any() if self.is_joint else observed, seen, 1.0)


def _by_element(distribution: dist.Distribution, value: Array) -> Array:
    """The log density of each element, and −∞ rather than NaN. A joint one is shared out, so that it counts once."""
    log_density = jnp.expand_dims(distribution.log_prob(value), tuple(range(-distribution.event_dim, 0)))
    log_density = jnp.broadcast_to(log_density / math.prod(distribution.event_shape), value.shape)
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


def _with_whole_trials(distribution: dist.Distribution) -> dist.Distribution:
    """Fields are held as floats, but NumPyro's own binomials draw only from a whole number of trials."""
    if not isinstance(distribution, dist.Distribution):
        return distribution
    whole = copy.copy(distribution)
    has_trials = isinstance(distribution, dist.BinomialProbs | dist.BinomialLogits | dist.BetaBinomial)
    has_trials |= isinstance(distribution, dist.MultinomialProbs | dist.MultinomialLogits | dist.DirichletMultinomial)
    for name, value in vars(distribution).items():
        if name == "total_count" and has_trials:
            vars(whole)[name] = jnp.round(value).astype(int)
        else:
            vars(whole)[name] = _with_whole_trials(value)
    return whole


class RowsDistribution(dist.Distribution):
    """A stream's data at several times as one NumPyro distribution, with an independent element for each.

    Unless the model `is_solved`, no data are possible and its draws are NaN.
    """

    pytree_data_fields = ("stream", "times", "seen", "is_solved")

    def __init__(self, stream: Stream, times: Array, seen: Array, is_solved: Array) -> None:
        self.is_solved = is_solved
        self.stream = stream
        self.times = jnp.asarray(times)
        self.seen = jnp.where(is_solved, seen, 1.0)
        super().__init__(jnp.shape(seen), validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        """The values that a datum can take."""
        return self.stream.distribution(self.times[0], self.seen[0]).support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """New data, with the rows after `sample_shape`."""

        def draw(time: Array, seen: Array, key: Array) -> Array:
            return jnp.where(self.is_solved, self.stream.draw(time, seen, key, sample_shape), jnp.nan)

        return jax.vmap(draw, out_axes=len(sample_shape))(self.times, self.seen, jax.random.split(key, self.times.size))

    def log_prob(self, value: Array) -> Array:
        """The log density of each row's datum: −∞ rather than NaN."""
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.batch_shape))
        axis = value.ndim - len(self.batch_shape)
        score = jax.vmap(
            lambda time, seen, value: _by_element(self.stream.distribution(time, seen), value), (0, 0, axis), axis
        )
        return jnp.where(self.is_solved, score(self.times, self.seen, value), -jnp.inf)
