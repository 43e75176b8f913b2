"""The likelihood of a table of events, against closed forms and a plain loop with SciPy's quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi.results.records.provenance import data_hash
from tests.examples import assert_mean_within_error

SIS = je.zoo.SIS(beta=0.044, gamma=0.017, population=100, initial_infectious=10)


def table(*events):
    times, flows = zip(*events, strict=True)
    return pd.DataFrame({"time": times, "flow": pd.Categorical(flows, ["infection", "recovery", *{*flows} - FLOWS])})


FLOWS = {"infection", "recovery"}


def observed(events, model=SIS, until=312, **changes):
    arguments = {"process": je.Gillespie(), "t0": 0, "observe": je.Events(until), "estimate": ["beta", "gamma"]}
    return je.Problem(model, data=events, **arguments | changes)


@pytest.fixture(scope="module")
def outbreak():
    """An SIS outbreak from a plain loop, with each flow's count and its exposure."""
    generator, time, infected, events, exposure = np.random.default_rng(0), 0.0, 10, [], np.zeros(2)
    while True:
        at_risk = np.array([infected * (100 - infected) / 100, infected])
        rates = at_risk * [0.044, 0.017]
        wait = generator.exponential(1 / rates.sum())
        exposure += at_risk * min(wait, 312 - time)
        if (time := time + wait) > 312:
            events = table(*events)
            return events, events["flow"].value_counts(sort=False).to_numpy(), exposure
        is_infection = generator.uniform() < rates[0] / rates.sum()
        infected += 1 if is_infection else -1
        events.append((time, "infection" if is_infection else "recovery"))


def test_the_sis_mle_is_events_over_exposure(outbreak):
    events, counts, exposure = outbreak
    fit = je.mle(observed(events), starts=2)
    np.testing.assert_allclose(list(fit.params.values()), counts / exposure, rtol=1e-6)
    np.testing.assert_allclose(list(fit.standard_errors.values()), np.sqrt(counts) / exposure, rtol=1e-4)
    assert fit.tree["fitted"]["infection"][-1] == pytest.approx(counts[0])
    for end in je.profile(fit, "gamma").interval:
        ratio = end / fit.params["gamma"]
        assert 2 * counts[1] * (ratio - 1 - np.log(ratio)) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


@pytest.mark.validation
def test_the_posterior_under_gamma_priors_is_gamma(outbreak):
    events, counts, exposure = outbreak
    problem = observed(events, estimate={"beta": dist.Gamma(2, 10), "gamma": dist.Gamma(2, 10)})
    idata = je.nuts(problem, chains=2, warmup=300).idata
    for name, mean in zip(("beta", "gamma"), (2 + counts) / (10 + exposure), strict=True):
        assert_mean_within_error(idata.posterior[name], mean)
    first = {name: float(idata.posterior[name][0, 0]) for name in ("beta", "gamma")}
    total = sum(each[0, 0].sum() for each in idata.log_likelihood.data_vars.values())
    assert total == pytest.approx(problem.log_likelihood(first))
    assert idata.posterior_predictive["infection"][..., -1].std() > np.sqrt(counts[0])


class Campaign(je.Model):
    beta: je.Positive = 0.9
    gamma: je.Positive = 0.3
    closure: je.Real = 4.21
    cure: je.Probability = 0.4
    declared: bool = True

    def initial(self):
        return {"S": 7, "I": 3}

    def flows(self, t, x):
        beta = self.beta * (1 + 0.8 * jnp.sin(9 * t)) * jnp.where(t < self.closure, 1.0, 0.02)
        return {"infection": je.Flow("S", "I", beta * x["I"]), "recovery": je.Flow("I", "S", self.gamma)}

    def interventions(self):
        return {"treatment": je.Pulse([3.0, 10.0], "I", "S", self.cure)}

    def jumps(self, start, end):
        return jnp.array([self.closure] if self.declared else [])


TREATED = table((0.5, "infection"), (1.7, "infection"), (3.0, "treatment"), (3.0, "treatment"), (6.0, "recovery"))


def test_forcing_a_jump_pulses_and_censoring_match_a_plain_calculation():
    def infection(t, infected):
        return 0.9 * (1 + 0.8 * np.sin(9 * t)) * (1 if t < 4.21 else 0.02) * infected * (10 - infected)

    stretches = [(0, 0.5, 3), (0.5, 1.7, 4), (1.7, 3, 5), (3, 4.21, 3), (4.21, 6, 3), (6, 10, 2)]
    waiting = sum(integrate.quad(infection, a, b, (i,), limit=200)[0] + 0.3 * i * (b - a) for a, b, i in stretches)
    events = np.log([infection(0.5, 3), infection(1.7, 4), 0.3 * 3]).sum()
    pulses = stats.binom.logpmf([2, 0], [5, 2], 0.4).sum()
    assert observed(TREATED, Campaign(), 10).log_likelihood() == pytest.approx(events + pulses - waiting, rel=1e-10)


def test_a_jump_that_was_not_declared_is_found():
    found, declared = (observed(TREATED, Campaign(declared=each), 10).log_likelihood() for each in (False, True))
    assert found == pytest.approx(float(declared), rel=1e-10)


def test_dates_give_the_same_likelihood(outbreak):
    events, start = outbreak[0], pd.Timestamp("2020-01-01")
    dated = events.assign(time=start + pd.to_timedelta(7 * events["time"], unit="D"))
    problem = observed(dated, until=start + pd.Timedelta(weeks=312), t0=start, time_unit="week")
    assert problem.log_likelihood() == pytest.approx(observed(events).log_likelihood())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: observed(table((2, "infection"), (1, "recovery"))), "Event 2 happens at time 1, before the event"),
        (lambda: observed(table((400, "infection"))), "after `until`"),
        (lambda: observed(table((-1, "infection"))), "before `t0`"),
        (lambda: observed(table((1, "infecton"))), "Did you mean 'infection'"),
        (lambda: observed(table(*((t, "recovery") for t in range(1, 13)))), "at time 11 takes someone from 'I'"),
        (lambda: observed(table((1, "infection")), process=je.ODE()), "Gillespie"),
        (lambda: observed(table((1, "infection")), estimate=["population"]), "`population` sets the initial state"),
        (lambda: observed(TREATED, Campaign(), 10, estimate=["closure"]), "`closure` sets the time of a jump"),
        (lambda: observed(table((2, "treatment")), Campaign(), 10), "not one of its times"),
        (lambda: observed(table((1, "infection"), (2, "recovery")).assign(replicate=[0, 1])), "several replicates"),
        (lambda: je.particle_filter(observed(table((1, "infection")))), "use `mle` or `nuts`"),
    ],
)
def test_bad_events_are_named(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


def test_an_infection_with_nobody_infectious_is_named():
    events = table(*((t, "recovery") for t in range(1, 11)), (50, "infection"))
    with pytest.raises(je.ComputationError, match="no chance to a 'infection' event"):
        je.mle(observed(events), starts=1)


def test_unrecorded_flows_and_rounded_times_are_warned_of():
    with pytest.warns(je.JaxepiWarning, match="no recovery event"):
        observed(pd.DataFrame({"time": [1.0], "flow": ["infection"]}))
    with pytest.warns(je.JaxepiWarning, match="1 events share a time"):
        observed(table((1, "infection"), (1, "recovery")))


def test_events_a_moment_apart_are_different_data():
    assert len({data_hash(observed(table((time, "infection")))) for time in (1.0, 1.01)}) == 2
