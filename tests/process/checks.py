"""Statistical checks and small models that the tests of samplers and processes share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxepi as je

LEVEL = 1e-5  # of each test, so that a few hundred of them pass together


def fit_p_value(observed, chances):
    """Pearson's test of counts against their chances, with the rare cells pooled."""
    observed, expected = np.asarray(observed, float), np.asarray(chances) * np.sum(observed)
    assert observed[expected == 0].sum() == 0
    rare = expected < 10
    rare[np.argmin(np.where(rare, np.inf, expected))] = True
    observed, expected = (np.append(each[~rare], each[rare].sum()) for each in (observed, expected))
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), max(observed.size - 1, 1))


def p_value(draws, reference):
    """Pearson's test of draws against a SciPy distribution, in bins that reach into both tails."""
    tails = np.array([1e-5, 1e-4, 1e-3])
    edges = np.unique(reference.ppf(np.concatenate([tails, np.linspace(0.01, 0.99, 99), 1 - tails])))
    draws = np.ravel(draws)
    assert np.isfinite(draws).all()
    observed = np.bincount(np.searchsorted(edges, draws), minlength=edges.size + 1)
    return fit_p_value(observed, np.diff(reference.cdf(edges), prepend=0, append=1))


def assert_mean(draws, expected):
    """The mean over the first axis is within 4.5 standard errors."""
    draws = np.asarray(draws)
    error = draws.std(0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(0) - expected) <= 4.5 * error + 1e-6 * np.abs(expected)).all()


class Leaving(je.Model):
    """People leave A by two competing exits, and enter D from outside."""

    people: je.Positive = 50.0
    to_b: je.Positive = 0.5
    to_c: je.Positive = 0.5
    inflow: je.Positive = 0.0

    def initial(self):
        return {"A": self.people, "B": 0, "C": 0, "D": 0}

    def flows(self, t, x):
        return {
            "b": je.Flow("A", "B", self.to_b),
            "c": je.Flow("A", "C", self.to_c),
            "entry": je.Flow(None, "D", self.inflow),
        }


class Noisy(Leaving):
    """The same with gamma noise on every flow."""

    noise_b: je.Positive = 0.0
    noise_c: je.Positive = 0.0
    noise_entry: je.Positive = 0.0

    def flows(self, t, x):
        return {
            name: je.Flow(flow.source, flow.target, flow.rate, getattr(self, f"noise_{name}"))
            for name, flow in super().flows(t, x).items()
        }


class Switch(je.Forcing):
    """One value before a day and another from then on."""

    before: je.Real
    after: je.Real
    day: je.Real

    def __call__(self, t):
        return jnp.where(t < self.day, self.before, self.after)

    def jumps(self, start, end):
        return self.day


class Wave(je.Forcing):
    """A sine around a mean."""

    mean: je.Positive
    amplitude: je.Positive
    period: je.Positive = 1.0

    def __call__(self, t):
        return self.mean * (1 + self.amplitude * jnp.sin(2 * jnp.pi * t / self.period))

    def integral(self, t):
        speed = 2 * np.pi / self.period
        return self.mean * (t + self.amplitude * (1 - np.cos(speed * t)) / speed)


def in_a_loop(function, t):
    """`function(t)`, where its switches cannot be found."""
    return jax.lax.map(function, jnp.asarray(t)[None])[0]
