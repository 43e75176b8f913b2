"""A fit with no `dt` chooses one at which its estimates have settled."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.problem.steps import has_open_step, step_of, with_step
from jaxepi.results.fingerprint import fingerprint
from tests.examples import boarding_school

TIMES = np.arange(1, 6)


class Decay(je.Model):
    """Its mean is 50,000 exp(−rate × t), and Poisson leaps of length dt make that (1 − rate × dt)^(t/dt)."""

    rate: je.Positive

    def initial(self):
        return {"I": 50_000}

    def flows(self, t, x):
        return {"recovery": je.Flow("I", None, self.rate)}


def decay(process):
    data = pd.DataFrame({"ill": np.round(50_000 * np.exp(-0.5 * TIMES))}, TIMES)
    return je.Problem(Decay(0.3), process, data, 0, {"ill": je.Poisson(je.Prevalence("I"))}, ["rate"])


def test_only_a_step_that_was_not_given_is_open():
    problem = boarding_school(process=je.ChainBinomial())
    given = with_step(problem, step_of(problem))
    assert has_open_step(problem.with_params({"beta": 9.0}))
    assert has_open_step(problem.replace(process=je.Moments(je.Gillespie())))
    assert not has_open_step(given)
    assert not has_open_step(boarding_school(process=je.ODE(dt=0.5)))
    assert step_of(with_step(given, 0.001)) == step_of(problem)
    assert fingerprint(given) != fingerprint(problem)


@pytest.mark.validation
def test_the_estimate_is_that_of_continuous_time_and_a_given_step_is_kept(tmp_path):
    problem = decay(je.Moments(je.TauLeap()))
    fit = je.mle(problem)
    error = fit.standard_errors["rate"]
    assert fit.checks["step_size"].passed
    assert abs(fit.params["rate"] - 0.5) < 0.25 * error
    fit.save(tmp_path / "fit.nc")
    assert step_of(je.load(tmp_path / "fit.nc", problem=problem).problem) == fit.facts["dt"] < step_of(problem)
    coarse = je.mle(decay(je.Moments(je.TauLeap(0.25))))
    assert coarse.params["rate"] == pytest.approx(4 * -np.expm1(-0.5 / 4), abs=0.1 * error)


@pytest.mark.validation
def test_a_latent_ode_started_at_slow_rates_is_not_fitted_at_their_step():
    class Imported(Decay):
        imports: je.Positive

        def flows(self, t, x):
            return super().flows(t, x) | {"import": je.Flow(None, "I", self.imports)}

    data = pd.DataFrame({"ill": np.round(50_000 * np.exp(-1.5 * TIMES))}, TIMES)
    problem = decay(je.TauLeap(1)).replace(model=Imported(0.1, je.LatentWalk(0.01, 0.1)), process=je.ODE(), data=data)
    assert step_of(problem) >= 1
    fit = je.mle(problem)
    assert fit.checks["step_size"].passed
    assert abs(fit.params["rate"] - 1.5) < 0.5 * fit.standard_errors["rate"]
