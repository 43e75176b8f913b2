"""Random small problems that use the features together, against a version written in plain NumPy and SciPy."""

import dataclasses
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import logsumexp

import jaxepi as je

END, STEP, CHANGE = 24, 3, 10
MIXING = np.array([[0.8, 0.3], [0.2, 0.9]])
CHANCES = [0.5, 0.3, 0.2]
TRUTH = {"beta": 0.5, "gamma": 0.2, "cases.reporting": 0.4}


class Outbreak(je.Model):
    beta: je.Positive
    gamma: je.Positive
    season: je.Positive
    people: je.Positive
    ages: int
    pulse: tuple
    campaign: tuple

    def axes(self):
        return {"age": ["young", "old"]} if self.ages == 2 else {}

    def initial(self):
        return {"S": self.people, "I": 4 * jnp.ones_like(self.people), "R": 0}

    def flows(self, t, x):
        force = self.beta * self.season * (MIXING @ x["I"] if self.ages == 2 else x["I"]) / self.people
        opens, closes = self.campaign
        return {
            "infection": je.Flow("S", "I", force),
            "recovery": je.Flow("I", "R", self.gamma),
            "jab": je.Flow("S", "R", jnp.where((t >= opens) & (t < closes), 0.4, 0.0)),
        }

    def interventions(self):
        return {"cull": je.Pulse(list(self.pulse), "I", "R", 0.3)} if self.pulse else {}


FORCINGS = {
    "none": (1.0, lambda t: 1.0),
    "change": (je.ChangePoints([CHANGE], [1.0, 0.6]), lambda t: 1.0 if t < CHANGE else 0.6),
    "ramp": (
        je.Covariate([0, CHANGE, END], [1, 1.4, 0.7], "linear"),
        lambda t: np.interp(t, [0, CHANGE, END], [1, 1.4, 0.7]),
    ),
}
EVEN = np.arange(STEP, END + 1, STEP)
# The rows, the lengths of their windows, and what the user has to say.
LAYOUTS = {
    "even": (EVEN, STEP, None),
    "late": (EVEN[3:], STEP, None),
    "beside a daily column": (EVEN, STEP, None),
    "absent": (np.delete(EVEN, [2, 3]), STEP, STEP),
    "short": (EVEN, 1, 1),
    "uneven": (np.array([2, 7, 13, 16, 24]), [2, 5, 6, 3, 8], None),
    "merged": (np.delete(EVEN, 3), [3, 3, 3, 6, 3, 3, 3], "previous"),
}


@dataclasses.dataclass(frozen=True)
class Case:
    ages: int
    forcing: str
    pulse: tuple
    campaign: tuple
    layout: str
    has_gap: bool
    has_delay: bool
    is_by_age: bool
    dispersion: float | None

    def edges(self):
        return np.unique([0, END, CHANGE, *range(END), *self.pulse, *np.minimum(self.campaign, END)])

    def rates(self, params, people, t, ill):
        mixed = ill @ MIXING.T if self.ages == 2 else ill
        force = params["beta"] * FORCINGS[self.forcing][1](t) * mixed / people
        return force, 0.4 * (self.campaign[0] <= t < self.campaign[1])

    def solved(self, params, people):
        """The people ill and the infections so far, by day, for one path."""
        state = np.outer([people, 4, 0], np.ones(self.ages))
        days = [state]
        for start, end in itertools.pairwise(self.edges()):

            def slope(t, flat, start=start, end=end):
                susceptible, ill, _ = flat.reshape(3, -1)
                force, jab = self.rates(params, people, np.clip(t, start, end - 1e-12), ill)
                return np.ravel(
                    [-(force + jab) * susceptible, force * susceptible - params["gamma"] * ill, force * susceptible]
                )

            state = (
                solve_ivp(slope, (start, end), state.ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1].reshape(3, -1)
            )
            state[1] *= 0.7 if end in self.pulse else 1
            days += [state] * int(end % 1 == 0)
        return np.array(days)[None, :, 1], np.array(days)[None, :, 2]

    def drawn(self, params, people, paths, generator):
        """The same for many paths of the chain binomial, with steps of a day."""
        susceptible, ill, total = (np.full((paths, self.ages), each) for each in (people, 4, 0))
        days = [(ill, total)]
        for day in range(END):
            force, jab = self.rates(params, people, day, ill)
            leaving = generator.binomial(susceptible, -np.expm1(-force - jab))
            new = generator.binomial(leaving, force / np.maximum(force + jab, 1e-300))
            ill = ill + new - generator.binomial(ill, -np.expm1(-params["gamma"]))
            ill = ill - generator.binomial(ill, 0.3 * (day + 1 in self.pulse))
            susceptible, total = susceptible - leaving, total + new
            days.append((ill, total))
        return np.array(days).transpose(1, 2, 0, 3)

    def means(self, params, ill, total):
        times, lengths, _ = LAYOUTS[self.layout]
        chances = CHANCES if self.has_delay and np.all(np.equal(lengths, STEP)) else [1.0]
        cases = sum(
            chance * (total[:, (times - lag * STEP).clip(0)] - total[:, (times - lengths - lag * STEP).clip(0)])
            for lag, chance in enumerate(chances)
        )
        cases = cases if self.is_by_age and self.ages == 2 else cases.sum(-1, keepdims=True)
        return params["cases.reporting"] * cases, ill[:, 1:].sum(-1), chances

    def log_likelihoods(self, params, data, path):
        cases, ill, _ = self.means(params, *path)
        size = self.dispersion
        of_cases = (
            stats.nbinom.logpmf(data[0], size, size / (size + cases)) if size else stats.poisson.logpmf(data[0], cases)
        )
        of_ill = stats.norm.logpdf(data[1], ill, 30)
        return np.where(np.isnan(data[0]), 0, of_cases).sum((1, 2)) + of_ill.sum(1)

    def problem(self, process, people, path, generator):
        """The problem, and the data that were drawn for it."""
        times, _, window = LAYOUTS[self.layout]
        cases, ill, chances = self.means(TRUTH, *path)
        data = 1.0 * generator.poisson(cases[0]), generator.normal(ill[0], 30)
        data[0][1, :1] = np.nan if self.has_gap else data[0][1, :1]
        is_by_age = data[0].shape[1] == 2
        tables = {
            "cases": pd.DataFrame(data[0], times, ["cases_young", "cases_old"] if is_by_age else ["cases"]),
            "ill": pd.Series(data[1], range(1, END + 1), name="ill"),
        }
        if self.layout == "beside a daily column":
            tables = pd.concat(tables.values(), axis=1).sort_index()
        else:
            tables["cases"] = tables["cases"].rename(columns=lambda name: name.removeprefix("cases_")).squeeze(axis=1)
        new = je.Incidence(
            "infection", by="age" if is_by_age else None, window=window, delay=chances if chances[1:] else None
        )
        observe = {
            "cases": je.NegativeBinomial(new, self.dispersion, 0.4) if self.dispersion else je.Poisson(new, 0.4),
            "ill": je.Normal(je.Prevalence("I"), sd=30),
        }
        sizes = np.full(2, people) if self.ages == 2 else people
        model = Outbreak(0.5, 0.2, FORCINGS[self.forcing][0], sizes, self.ages, self.pulse, self.campaign)
        return je.Problem(model, process, tables, 0, observe, list(TRUTH)), data


def cases(pulses, campaigns, dispersions):
    choices = (
        [2, 1],
        ["change", "ramp", "none"],
        pulses,
        campaigns,
        ["beside a daily column", *LAYOUTS],
        *[[True, False]] * 3,
        dispersions,
    )
    return st.builds(Case, *map(st.sampled_from, choices))


ODE_CASES = cases([(7.5, 12), (9,), ()], [(13.2, 13.7), (5, 8), (99, 99)], [5.0, None])
SOLVERS = st.sampled_from([je.ODE(), je.ODE(dt=0.05), je.ODE(diffrax.Kvaerno5(), rtol=1e-9)])


def examples(count):
    return settings(max_examples=count, phases=[Phase.generate])


def assert_ode_agrees(case, process):
    problem, data = case.problem(process, 1000, case.solved(TRUTH, 1000), np.random.default_rng(0))

    def reference(params):
        return case.log_likelihoods(params, data, case.solved(params, 1000))[0]

    params = {name: 1.05 * value for name, value in TRUTH.items()}
    value, gradient = jax.value_and_grad(problem.log_likelihood)(params)
    assert value == pytest.approx(reference(params), abs=1e-4)
    for name, at in params.items():
        slope = (reference(params | {name: at + 1e-5}) - reference(params | {name: at - 1e-5})) / 2e-5
        assert gradient[name] == pytest.approx(slope, rel=1e-4, abs=1e-3)


def test_a_missing_row_is_no_padding_for_a_column_in_another_table(monkeypatch):
    # Without the row at 7 the counts look weekly, so that of day 10 could cover three days or eight.
    monkeypatch.setitem(LAYOUTS, "uneven", (np.array([2, 7, 10, 17, 24]), [2, 5, 3, 7, 7], None))
    case = Case(1, "none", (), (99, 99), "uneven", True, False, False, None)
    with pytest.raises(je.InputError, match="missing row that is off its spacing"):
        assert_ode_agrees(case, je.ODE())
    monkeypatch.setitem(LAYOUTS, "uneven", (*LAYOUTS["uneven"][:2], "previous"))
    assert_ode_agrees(case, je.ODE())


@examples(2)
@given(ODE_CASES)
def test_the_odes_likelihood_and_gradient(case):
    assert_ode_agrees(case, je.ODE())


@pytest.mark.validation
@examples(40)
@given(ODE_CASES, SOLVERS)
def test_the_odes_likelihood_and_gradient_in_many_cases(case, process):
    assert_ode_agrees(case, process)


@pytest.mark.validation
@examples(10)
@given(cases([(7, 12), (9,), ()], [(13, 14), (5, 8), (99, 99)], [3.0]), st.booleans())
def test_the_chain_binomials_likelihood_in_many_cases(case, guided):
    generator = np.random.default_rng(0)
    problem, data = case.problem(je.ChainBinomial(1), 50, case.drawn(TRUTH, 50, 1, generator), generator)
    logliks = case.log_likelihoods(TRUTH, data, case.drawn(TRUTH, 50, 100_000, generator))
    expected = logsumexp(logliks) - np.log(logliks.size)
    error = np.std(np.exp(logliks - expected)) / np.sqrt(logliks.size)
    filtered = je.particle_filter(problem, 2000, 16, guided=guided)
    assert filtered.loglik == pytest.approx(expected, abs=5 * np.hypot(error, filtered.loglik_se))
