"""How a stream's data scatter around what it sees."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpyro.distributions as dist
from jax import Array

from jaxepi.errors import InputError
from jaxepi.model.fields import Parameterised, Positive, Probability, require_above_zero
from jaxepi.observe.projections import Projection
from jaxepi.random import distributions


class Observation(Parameterised):
    """An observation model. For your own, subclass it, add annotated fields and write `distribution`.

    Attributes:
        projection: What the stream sees, such as `Incidence("infection")`.
        reporting: The fraction of it that is reported, on average.
    """

    projection: Projection
    reporting: Probability = eqx.field(default=1.0, kw_only=True)

    _above_zero: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        if not isinstance(self.projection, Projection):
            raise InputError(
                f"{type(self).__name__} takes what it sees first, such as Prevalence('I') or "
                f"Incidence('infection'), not {self.projection!r}."
            )
        for name in self._above_zero:
            require_above_zero(f"{type(self).__name__}'s `{name}`", getattr(self, name))

    @abc.abstractmethod
    def distribution(self, mean: Array) -> dist.Distribution:
        """The NumPyro distribution of a datum, where `mean` is `reporting` × the projection."""

    def given(self, people: Any) -> dist.Distribution:
        """The distribution of a datum when the projection counts `people`."""
        return self.distribution(self.reporting * people)


class Poisson(Observation):
    """Counts whose variance equals their mean."""

    def __init__(self, projection: Projection, reporting: Any = 1.0) -> None:
        self.projection, self.reporting = projection, reporting

    def distribution(self, mean: Array) -> dist.Distribution:
        """Poisson with this mean."""
        return distributions.Poisson(mean)


class NegativeBinomial(Observation):
    """Overdispersed counts: the variance is mean + mean² / `dispersion`."""

    dispersion: Positive
    _above_zero = ("dispersion",)

    def __init__(self, projection: Projection, dispersion: Any, reporting: Any = 1.0) -> None:
        self.projection, self.dispersion, self.reporting = projection, dispersion, reporting

    def distribution(self, mean: Array) -> dist.Distribution:
        """Negative binomial with this mean."""
        return distributions.NegativeBinomial(mean, self.dispersion)


class Binomial(Observation):
    """Each person is reported with probability `reporting`. At 1, the count is observed exactly."""

    def __init__(self, projection: Projection, reporting: Any = 1.0) -> None:
        self.projection, self.reporting = projection, reporting

    def distribution(self, mean: Array) -> dist.Distribution:
        """Binomial with this mean."""
        return self.given(mean / self.reporting)

    def given(self, people: Any) -> dist.Distribution:
        """Binomial out of `people`."""
        return distributions.Binomial(people, self.reporting)


class BetaBinomial(Observation):
    """A binomial whose reporting probability varies from row to row.

    That probability is Beta(`concentration` × `reporting`, `concentration` × (1 − `reporting`)).
    """

    concentration: Positive
    _above_zero = ("concentration",)

    def __init__(self, projection: Projection, concentration: Any, reporting: Any = 1.0) -> None:
        self.projection, self.concentration, self.reporting = projection, concentration, reporting

    def distribution(self, mean: Array) -> dist.Distribution:
        """Beta-binomial with this mean."""
        return self.given(mean / self.reporting)

    def given(self, people: Any) -> dist.Distribution:
        """Beta-binomial out of `people`."""
        return distributions.BetaBinomial(people, self.reporting, self.concentration)


class Normal(Observation):
    """Measurements with normal errors of standard deviation `sd`, in the data's unit."""

    sd: Positive
    _above_zero = ("sd",)

    def __init__(self, projection: Projection, sd: Any, reporting: Any = 1.0) -> None:
        self.projection, self.sd, self.reporting = projection, sd, reporting

    def distribution(self, mean: Array) -> dist.Distribution:
        """Normal with this mean."""
        return dist.Normal(mean, self.sd, validate_args=False)


class StudentT(Observation):
    """Heavy-tailed errors: `scale`, in the data's unit, times a t with `df` degrees of freedom."""

    scale: Positive
    df: Positive
    _above_zero = ("scale", "df")

    def __init__(self, projection: Projection, scale: Any, df: Any = 4.0, reporting: Any = 1.0) -> None:
        self.projection, self.scale, self.df, self.reporting = projection, scale, df, reporting

    def distribution(self, mean: Array) -> dist.Distribution:
        """Student's t centred on this mean."""
        return dist.StudentT(self.df, mean, self.scale, validate_args=False)


class DiscretizedNormal(Observation):
    """A normal variable rounded to a count, with negative values read as 0 (He, Ionides & King 2010).

    The variance is `sd`² + mean × (1 − `reporting` + `overdispersion`² × mean). `floor` is added to every
    probability, which bounds the harm that one outlier can do.
    """

    overdispersion: Positive
    sd: Positive
    floor: Probability

    def __init__(
        self,
        projection: Projection,
        overdispersion: Any = 0.0,
        reporting: Any = 1.0,
        *,
        sd: Any = 0.0,
        floor: Any = 0.0,
    ) -> None:
        self.projection, self.overdispersion, self.reporting = projection, overdispersion, reporting
        self.sd, self.floor = sd, floor

    def distribution(self, mean: Array) -> dist.Distribution:
        """The rounded normal around this mean."""
        variance = self.sd**2 + mean * (1 - self.reporting + self.overdispersion**2 * mean)
        return distributions.DiscretizedNormal(mean, variance, self.floor)
