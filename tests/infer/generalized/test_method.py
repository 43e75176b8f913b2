import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

import jaxepi as je
from jaxepi.infer.generalized import reweighting
from jaxepi.runtime import rehearsal
from models.samoa import synthetic

DAYS = np.arange(1.0, 21.0)


class Arrivals(je.Model):
    """X = start + rate × t. Held rigidly, its fit is a linear regression."""

    rate: je.Positive
    start: je.Positive

    def initial(self):
        return {"X": self.start}

    def flows(self, t, x):
        return {"arrival": je.Flow(None, "X", self.rate)}

    @property
    def on_day_30(self):
        return self.start + 30 * self.rate


class Emptying(je.Model):
    """Two groups that decay at their own rates, and are thinned by a pulse at the start, the middle and the end."""

    rate: je.Positive
    fraction: je.Probability

    def initial(self):
        return {"X": jnp.array([8000.0, 3000.0]), "Y": jnp.zeros(2)}

    def flows(self, t, x):
        return {"exit": je.Flow("X", "Y", self.rate)}

    def interventions(self):
        return {"cull": je.Pulse([0.0, 10.0, 20.0], "X", None, self.fraction)}


NOISY = 50 + 10 * DAYS + 3 * np.random.default_rng(0).standard_normal(DAYS.size)
DESIGN = np.column_stack([DAYS, np.ones_like(DAYS)])
ESTIMATE, COVARIANCE = np.linalg.lstsq(DESIGN, NOISY)[0], 9 * np.linalg.inv(DESIGN.T @ DESIGN)
RIGID = {"model_weights": 1e3, "data_weights": 1, "reweightings": 0, "penalties": {}, "horizon": 10}


def line(values=NOISY):
    observe = {"x": je.Normal(je.Prevalence("X"), sd=3.0)}
    return je.Problem(Arrivals(3.0, 20.0), je.ODE(), pd.DataFrame({"x": values}, DAYS), 0, observe, ["rate", "start"])


@pytest.fixture(scope="module")
def regression():
    return je.generalized_profiling(
        line(), **RIGID, profile=["rate", "X", "on_day_30", ["rate", "start"]], bootstrap=200
    )


def test_profiles_are_those_of_linear_regression(regression):
    assert regression.checks.passed
    assert regression.objective == pytest.approx(np.sum((DESIGN @ ESTIMATE - NOISY) ** 2) / 9, rel=1e-4)
    for name, contrast in {"rate": [1, 0], "X": [30, 1], "on_day_30": [30, 1]}.items():
        ends = regression.summary().loc[name, ["low", "high"]].to_numpy(float)
        scores = (ends - ESTIMATE @ contrast) / np.sqrt(contrast @ COVARIANCE @ contrast)
        np.testing.assert_allclose(scores, norm.ppf([0.025, 0.975]), atol=0.01)


def test_the_joint_region_is_the_regressions_ellipse(regression):
    edge = regression.tree["profile_3"]["edge"].to_numpy() - ESTIMATE
    np.testing.assert_allclose(np.sum(edge @ np.linalg.inv(COVARIANCE) * edge, 1), chi2.ppf(0.95, 2), rtol=0.01)


def test_the_bootstrap_has_the_regressions_distribution(regression):
    draws, errors = regression.draws[["rate", "start"]], np.sqrt(COVARIANCE.diagonal())
    assert len(draws) == 200
    assert (abs(draws.mean() - ESTIMATE) < 4 * errors / 200**0.5).all()
    np.testing.assert_allclose(draws.std(), errors, rtol=4 / 400**0.5)
    again = je.generalized_profiling(line(), **RIGID, bootstrap=3)
    np.testing.assert_array_equal(again.draws, draws[:3])
    last = regression.stream_draws["x"].sel(x_time=30)
    np.testing.assert_allclose(last, draws @ [30, 1], rtol=1e-3)
    np.testing.assert_allclose(regression.noise["x"], 3)
    forecast = regression.forecast.loc["x"]
    np.testing.assert_allclose(forecast["mean"], ESTIMATE[0] * np.arange(21, 31) + ESTIMATE[1], rtol=1e-4)
    assert ((forecast["low"] < forecast["mean"]) & (forecast["mean"] < forecast["high"])).all()


def test_a_penalty_is_one_more_datum():
    fit = je.generalized_profiling(line(), **RIGID | {"penalties": {"rate": (9.0, 0.1)}})
    expected = np.linalg.lstsq(np.vstack([DESIGN / 3, [10, 0]]), np.append(NOISY / 3, 90))[0]
    np.testing.assert_allclose(list(fit.params.values()), expected, rtol=1e-3)


def test_a_weight_becomes_one_over_the_root_mean_square_within_its_bounds():
    expected = 3 / np.sqrt(np.mean((DESIGN @ ESTIMATE - NOISY) ** 2))
    for high, weight in ((np.inf, expected), (1.05, 1.05)):
        fit = je.generalized_profiling(line(), **RIGID | {"reweightings": 2, "data_weight_bounds": [0, high]})
        rounds = fit.tree["rounds"]
        assert rounds["data_weight"][-1].item() == pytest.approx(weight, rel=1e-3)
        assert rounds["deviance"][-1] < rounds["deviance"][0]


def test_a_round_that_lowers_the_likelihood_is_undone(monkeypatch):
    monkeypatch.setattr(reweighting.Reweighting, "_data_weights", lambda *_: np.array([0.01]))
    fit = je.generalized_profiling(line(), **RIGID | {"reweightings": 2})
    assert not fit.checks["reweighting"].passed
    assert fit.tree["rounds"]["data_weight"].to_numpy().tolist() == [[1.0]]


def test_failed_draws_are_counted():
    fit = je.generalized_profiling(line(), **RIGID, bootstrap=4, iterations=1)
    assert fit.facts["failed_draws"] == 4
    assert not fit.checks["bootstrap"].passed


def test_the_breaks_show_when_people_arrived_unexplained():
    surge = 50 + 10 * DAYS + 200 * norm.cdf(DAYS - 12)
    fit = je.generalized_profiling(line(surge), **RIGID | {"model_weights": 0.01, "penalties": {"rate": (10, 1e-3)}})
    assert fit.breaks["X"].idxmax() == pytest.approx(12, abs=0.3)
    assert np.trapezoid(fit.breaks["X"], fit.breaks.index) == pytest.approx(200, rel=0.02)


def test_data_after_until_are_not_used():
    fits = [
        je.generalized_profiling(line(np.where(DAYS > 15, later, NOISY)), until=15, horizon=15, strength="validate")
        for later in (NOISY, 0.0)
    ]
    assert fits[0].params == fits[1].params
    errors = fits[0].tree["validation"]["error"].to_series()
    assert fits[0].facts["strength"] == errors.idxmin()


def test_states_keep_to_their_bounds():
    fit = je.generalized_profiling(line(NOISY - 100), **RIGID | {"model_weights": 0.1}, max_state=140)
    assert fit.checks["converged"].passed
    assert (fit.paths["X"].min(), fit.paths["X"].max()) == pytest.approx((0, 140))


def test_arrays_pulses_reporting_and_dates_against_a_closed_form():
    rates, kept, days = np.array([0.05, 0.4]), 0.7, np.arange(0.0, 21.0)
    groups = [8000, 3000] * np.exp(-np.outer(days, rates)) * kept ** (1 + days[:, None] // 10)
    left, culled = groups.sum(1), np.where(days % 10 == 0, groups.sum(1) * (1 - kept) / kept, 0)
    exits = 11_000 - left - culled.cumsum()
    dates = pd.date_range("2020-03-01", periods=21)
    data = {
        "left": pd.Series(np.where(days == 4, np.nan, left), dates),
        "culled": pd.Series(culled, dates).rolling(3).sum()[2::3],
        "exits": pd.Series(0.4 * (exits - exits[2]), dates)[3:],
    }
    observe = {
        "left": je.Normal(je.Prevalence("X"), sd=1.0),
        "culled": je.Normal(je.Incidence("cull"), sd=1.0),
        "exits": je.Normal(je.Cumulative("exit", since=dates[2]), sd=1.0, reporting=0.8),
    }
    estimate = ["rate", "fraction", "exits.reporting", "left.sd"]
    problem = je.Problem(Emptying(np.array([0.02, 0.9]), 0.5), je.ODE(), data, dates[0], observe, estimate)
    fit = je.generalized_profiling(problem)
    assert fit.checks.passed
    assert list(fit.params) == estimate[:3]
    np.testing.assert_allclose(fit.summary()["estimate"], [*rates, 1 - kept, 0.4], rtol=2e-3)


@pytest.mark.parametrize(
    ("truth", "rates"), [(synthetic.SIR, ["beta", "gamma"]), (synthetic.SEIR, ["beta", "sigma", "gamma"])]
)
def test_defaults_recover_the_truth(truth, rates):
    problem = synthetic.problem_for(truth, synthetic.outbreak(truth, 0)[1], rates)
    fit = je.generalized_profiling(problem, profile=rates, level=0.999)
    assert fit.checks.passed
    for name, row in fit.summary().iterrows():
        assert 0.6 * row["estimate"] < row["low"] < getattr(truth, name) < row["high"] < 1.6 * row["estimate"]


def test_what_the_data_cannot_tell_is_flagged():
    fit = je.generalized_profiling(line(), **RIGID, free_initial=True, profile=["start"])
    assert [check.name for check in fit.checks.failed] == ["identifiable", "profiles_close"]
    assert fit.summary().loc["start", "high"] == np.inf


def test_a_stored_fit_is_whole(regression, tmp_path):
    regression.save(tmp_path / "fit.nc")
    stored = je.load(tmp_path / "fit.nc")
    assert repr(stored) == repr(regression)
    pd.testing.assert_frame_equal(stored.forecast, regression.forecast)
    assert [len(figure.axes) for figure in stored.figures().values()] == [1, 1, 4]
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": -1}, "`horizon`"),
        ({"until": 2}, "fewer than three times"),
        ({"profile": ["rat"]}, "Did you mean 'rate'"),
        ({"profile": [["rate", "rate"]]}, "pair of different names"),
        ({"quantities": {"rate": "X"}}, "reuses the name"),
        ({"quantities": lambda model, path: path["X"]}, "one number"),
        ({"quantities": lambda model, path: path["Z"][0]}, "Unknown state 'Z'"),
        ({"strength": "auto"}, "validate"),
        ({"penalties": {"rate": [1, 0]}}, "above 0"),
        ({"penalties": {"rate": 1}}, "two numbers"),
        ({"data_weights": {}}, "no weight for the stream 'x'"),
        ({"model_weights": 0}, "above 0"),
        ({"model_weight_bounds": [3, 1]}, "must rise"),
        ({"groups": [["X"], ["X"]]}, "twice"),
        ({"free_initial": ["Y"]}, "Unknown state"),
        ({"points": 50}, "at least 80"),
        ({"start": {"rate": -1}}, "not negative"),
    ],
)
def test_bad_arguments_are_refused_before_anything_compiles(arguments, message):
    with pytest.raises(je.InputError, match=message), rehearsal():
        je.generalized_profiling(line(), **arguments)


@pytest.mark.validation
def test_forecast_error_collapses_at_the_peak():
    errors, peak = synthetic.cut_offs(replicates=4, days=[30, 45])
    assert 30 < peak < 45
    before, after = errors.median(axis=1)
    assert after < 0.05
    assert before > 5 * after
