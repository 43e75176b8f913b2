"""Measles in England and Wales before vaccination, after He, Ionides & King (2010)."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxepi as je

DAY = 1 / 365.25
_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))  # days of the year
_TERM_SHARE = 0.7589
_SCHOOL_ENTRY = 251 / 365


class Measles(je.Model):
    """A seasonal SEIR model with births, deaths, imports and noisy transmission (He, Ionides & King 2010).

    Time is in calendar years. The recovered are not tracked. The flows are `birth`, `infection`, `onset`,
    `recovery`, and `death_S`, `death_E` and `death_I`.

    Attributes:
        r0: The basic reproduction number.
        sigma: The rate of becoming infectious, per year.
        gamma: The recovery rate, per year.
        population: People in the town: a number or a Covariate.
        birth_rate: Children who become susceptible, per year: a number or a Covariate.
        s_init: The susceptible share at the start. The four shares are scaled to sum to 1.
        e_init: The exposed share at the start.
        i_init: The infectious share at the start.
        r_init: The recovered share at the start.
        amplitude: How much transmission falls in the school holidays.
        alpha: The mixing exponent on the number infectious.
        iota: The mean number of infectious visitors.
        cohort: The share of a year's children who enter together on the first day of school.
        sigma_se: The intensity of the noise in transmission, in √years.
        mu: The death rate, per year.
    """

    r0: je.Positive
    sigma: je.Positive
    gamma: je.Positive
    population: je.Positive
    birth_rate: je.Positive
    s_init: je.Probability
    e_init: je.Probability
    i_init: je.Probability
    r_init: je.Probability
    amplitude: je.Probability = 0.0
    alpha: je.Positive = 1.0
    iota: je.Positive = 0.0
    cohort: je.Probability = 0.0
    sigma_se: je.Positive = 0.0
    mu: je.Positive = 0.02

    native_step = DAY

    def initial(self) -> dict[str, ArrayLike]:
        """Each compartment's share of the population."""
        people = self.population / (self.s_init + self.e_init + self.i_init + self.r_init)
        return {"S": people * self.s_init, "E": people * self.e_init, "I": people * self.i_init}

    def flows(self, t: Array, x: dict[str, Array]) -> dict[str, je.Flow]:
        """The flows, with the authors' definition of transmission for steps of one day."""
        day = (t % 1) / DAY
        in_term = jnp.any(jnp.array([(day >= first) & (day <= last) for first, last in _TERMS]))
        season = jnp.where(in_term, 1 + self.amplitude * (1 - _TERM_SHARE) / _TERM_SHARE, 1 - self.amplitude)
        beta = self.r0 * season * -jnp.expm1(-(self.gamma + self.mu) * DAY) / DAY
        entering = jnp.abs(t % 1 - _SCHOOL_ENTRY) < DAY / 2
        return {
            "birth": je.Flow(None, "S", self.birth_rate * (1 - self.cohort + entering * self.cohort / DAY)),
            "infection": je.Flow("S", "E", beta * self.infectious_pressure(x) / self.population, noise=self.sigma_se),
            "onset": je.Flow("E", "I", self.sigma),
            "recovery": je.Flow("I", None, self.gamma),
        } | {f"death_{name}": je.Flow(name, None, self.mu) for name in "SEI"}

    def infectious_pressure(self, x: dict[str, Array]) -> Array:
        """The infectious people and visitors, raised to the mixing exponent."""
        return (x["I"] + self.iota) ** self.alpha

    def jumps(self, start: float, end: float) -> ArrayLike:
        """The first and last day of each term, and the day of school entry."""
        within_year = np.append(np.ravel(_TERMS) * DAY, [_SCHOOL_ENTRY - DAY / 2, _SCHOOL_ENTRY + DAY / 2])
        return np.add.outer(np.arange(np.floor(start), np.ceil(end)), within_year)
