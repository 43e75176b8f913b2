"""NumPyro distributions on the exact samplers and stable densities. A mean of 0 is allowed."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxepi import random
from jaxepi.random import densities

_TRACE = 1e-100  # in place of a share of 0


class _Counts(Distribution):
    """A distribution on 0, 1, 2, ... whose arguments are named by `arg_constraints`, in order."""

    support = constraints.nonnegative_integer

    def __init__(self, *arguments: ArrayLike) -> None:
        for name, value in zip(self.arg_constraints, arguments, strict=True):
            setattr(self, name, jnp.asarray(value, float))
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, arguments)), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._sample(jax.random.split(key, 4), (*sample_shape, *self.batch_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        return self._log_prob(jnp.asarray(value, float))


def _whole(key: Array, size: Array, shape: tuple[int, ...]) -> Array:
    """Round an ODE's fractional number of trials at random, keeping its mean."""
    return jnp.floor(size) + (jax.random.uniform(key, shape) < size % 1)


class Poisson(_Counts):
    """Poisson(mean)."""

    arg_constraints: ClassVar = {"rate": constraints.nonnegative}

    def _sample(self, keys: Array, shape: tuple[int, ...]) -> Array:
        return random.poisson(keys[0], self.rate, shape)

    def _log_prob(self, value: Array) -> Array:
        return densities.log_poisson(value, self.rate)


class NegativeBinomial(_Counts):
    """NegativeBinomial(mean, dispersion), with variance mean + mean² / dispersion."""

    arg_constraints: ClassVar = {"rate": constraints.nonnegative, "dispersion": constraints.positive}

    def _sample(self, keys: Array, shape: tuple[int, ...]) -> Array:
        noise = random.gamma(keys[0], self.dispersion, shape) / self.dispersion
        return random.poisson(keys[1], self.rate * noise)

    def _log_prob(self, value: Array) -> Array:
        return densities.log_negative_binomial(value, self.rate, self.dispersion)


class Binomial(_Counts):
    """Binomial(trials, chance)."""

    arg_constraints: ClassVar = {"trials": constraints.nonnegative, "chance": constraints.unit_interval}

    def _sample(self, keys: Array, shape: tuple[int, ...]) -> Array:
        return random.binomial(keys[0], _whole(keys[1], self.trials, shape), self.chance)

    def _log_prob(self, value: Array) -> Array:
        return densities.log_binomial(value, self.trials, self.chance)


class Positives(Binomial):
    """Positives(trials, chance, possible): a binomial, but where it is not `possible` no count has any chance."""

    arg_constraints: ClassVar = Binomial.arg_constraints | {"possible": constraints.unit_interval}

    def _log_prob(self, value: Array) -> Array:
        return jnp.where(self.possible > 0, super()._log_prob(value), -jnp.inf)


class BetaBinomial(_Counts):
    """BetaBinomial(trials, mean chance, concentration)."""

    arg_constraints: ClassVar = Binomial.arg_constraints | {"concentration": constraints.positive}

    def _sample(self, keys: Array, shape: tuple[int, ...]) -> Array:
        shares = jnp.stack([jnp.broadcast_to(each, shape) for each in (self.chance, 1 - self.chance)])
        success, failure = random.log_gamma(keys[2], self.concentration * shares)
        chance = jnp.where((shares > 0).all(0), jax.nn.sigmoid(success - failure), self.chance)
        return random.binomial(keys[0], _whole(keys[1], self.trials, shape), chance)

    def _log_prob(self, value: Array) -> Array:
        return densities.log_beta_binomial(value, self.trials, self.chance, self.concentration)


class Multinomial(Distribution):
    """`total` dealt out along the last axis by some `shares`, or by Dirichlet ones with a `concentration`."""

    arg_constraints: ClassVar = {"total": constraints.nonnegative, "shares": constraints.simplex}
    pytree_data_fields = ("concentration",)

    def __init__(self, total: Array, shares: Array, concentration: ArrayLike | None = None) -> None:
        self.total, self.shares, self.concentration = total, shares, concentration
        super().__init__(shares.shape[:-1], shares.shape[-1:], validate_args=False)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Counts that add up to the total."""
        return constraints.multinomial(self.total)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """New counts, each a binomial of those that are left."""
        shares = jnp.broadcast_to(self.shares, self.shape(sample_shape))
        key, gamma_key = jax.random.split(key)
        if self.concentration is not None:
            shares = jax.nn.softmax(random.log_gamma(gamma_key, self.concentration * shares + _TRACE))
        shares = jnp.moveaxis(shares, -1, 0)
        chances = shares / jnp.maximum(jax.lax.cumsum(shares, reverse=True), _TRACE)

        def deal(left: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
            count = random.binomial(turn[0], left, jnp.minimum(turn[1], 1.0))
            return left - count, count

        total = jnp.broadcast_to(self.total, shares.shape[1:])
        return jnp.moveaxis(jax.lax.scan(deal, total, (jax.random.split(key, len(shares)), chances))[1], 0, -1)

    def log_prob(self, value: ArrayLike) -> Array:
        """That of independent Poisson or negative binomial counts, given their sum."""
        counts = jnp.asarray(value, float)
        total = counts.sum(-1)
        means = total[..., None] * self.shares
        if self.concentration is None:
            return densities.log_poisson(counts, means).sum(-1) - densities.log_poisson(total, total)
        size = jnp.asarray(self.concentration, float)
        each = densities.log_negative_binomial(counts, means, size * self.shares + _TRACE)
        return each.sum(-1) - densities.log_negative_binomial(total, total, size)


class DiscretizedNormal(_Counts):
    """DiscretizedNormal(centre, variance, floor): `floor` is added to every probability."""

    arg_constraints: ClassVar = dict.fromkeys(["centre", "squared_sd", "floor"], constraints.nonnegative)

    def _sample(self, keys: Array, shape: tuple[int, ...]) -> Array:
        return jnp.maximum(jnp.round(self.centre + jnp.sqrt(self.squared_sd) * jax.random.normal(keys[0], shape)), 0)

    def _log_prob(self, value: Array) -> Array:
        log_prob = densities.log_discretized_normal(value, self.centre, self.squared_sd)
        floored = jnp.logaddexp(log_prob, jnp.log(jnp.where(self.floor > 0, self.floor, 1.0)))
        return jnp.where(self.floor > 0, floored, log_prob)


class CensoredLogNormal(Distribution):
    """A log-normal variable that reads as 0 when it is at or below `limit`. `sd` is that of its logarithm."""

    arg_constraints: ClassVar = dict.fromkeys(["median", "sd", "limit"], constraints.nonnegative)
    support = constraints.nonnegative

    def __init__(self, median: ArrayLike, sd: ArrayLike, limit: ArrayLike) -> None:
        self.median, self.sd, self.limit = (jnp.asarray(each, float) for each in (median, sd, limit))
        super().__init__(jnp.broadcast_shapes(*map(jnp.shape, (median, sd, limit))), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """New values."""
        value = self.median * jnp.exp(self.sd * jax.random.normal(key, (*sample_shape, *self.batch_shape)))
        return jnp.where(value <= self.limit, 0.0, value)

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density above the limit, and the log of the chance of a non-detect at or below it."""
        return densities.log_censored_log_normal(jnp.asarray(value, float), self.median, self.sd, self.limit)
