import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxepi as je
from jaxepi.engine.objective import solution
from jaxepi.predict.future import Future
from jaxepi.results.checks import Check
from jaxepi.results.forecasts.scores import HUB_QUANTILES, scores
from jaxepi.results.tables import write_csv
from tests.observe.test_strata_and_delays import TABLE, by_age
from tests.predict.arrivals import COUNTS, SATURDAYS, Arrivals, arrivals, assert_follows, gamma_poisson

STOCHASTIC = {"process": je.ChainBinomial(1), "observe": {"seen": je.Binomial(je.Incidence("infection"), 0.5)}}


@pytest.fixture(scope="module")
def predicted():
    return je.forecast(je.mle(arrivals(estimate=["rate"]), starts=2), horizon=4, draws=4000)


def test_a_fits_forecast_carries_its_parameter_uncertainty(predicted):
    # Flat in log rate, the total of four weeks is gamma-Poisson. Poisson alone would be 30% too narrow.
    assert_follows(predicted.draws["seen"].sum("time"), gamma_poisson(COUNTS.sum(), COUNTS.size / 4), 3000)
    assert list(predicted.draws["time"]) == list(SATURDAYS[-1] + pd.to_timedelta([1, 2, 3, 4], "W"))
    assert predicted.checks.passed
    assert predicted.origin == SATURDAYS[-1]
    assert len(predicted.plot().axes) == 1


def test_a_stochastic_forecast_starts_from_the_state_given_the_data():
    observe = STOCHASTIC["observe"] | {"total": je.Binomial(je.Cumulative("infection"))}
    data = pd.DataFrame({"seen": COUNTS, "total": np.nan}, SATURDAYS)
    draws = je.forecast(arrivals(**STOCHASTIC | {"observe": observe, "data": data}), 2, draws=4000).draws
    # Those seen, the 5 a week who were missed, and two more weeks of 10.
    assert_follows(draws["total"][:, -1] - COUNTS.sum(), stats.poisson(5 * COUNTS.size + 20), 2000)
    assert_follows(draws["seen"][:, 0], stats.poisson(5))


@pytest.mark.validation
@pytest.mark.parametrize("method", [je.pmmh, je.if2])
def test_stochastic_results_carry_parameters_and_state_together(method):
    observe = STOCHASTIC["observe"] | {"total": je.Binomial(je.Cumulative("infection"))}
    data = pd.DataFrame({"seen": COUNTS, "total": np.nan}, SATURDAYS)
    predicted = je.forecast(method(arrivals(**STOCHASTIC | {"observe": observe, "data": data})), 2, draws=4000)
    exact = gamma_poisson(2 + COUNTS.sum(), (0.4 + COUNTS.size) / (COUNTS.size + 4))
    assert_follows(predicted.draws["total"][:, -1] - COUNTS.sum(), exact, 700 if method is je.pmmh else 200)


@pytest.mark.validation
def test_an_ode_posterior_gives_the_conjugate_forecast():
    draws = je.forecast(je.nuts(arrivals()), 4, draws=4000).draws["seen"].sum("time")
    assert_follows(draws, gamma_poisson(2 + COUNTS.sum(), (0.4 + COUNTS.size) / 4), 1200)


@pytest.mark.validation
def test_a_forecast_from_events_goes_on_from_their_last_state():
    events = pd.DataFrame({"time": np.linspace(0.1, 2.9, 30), "flow": "infection"})
    fit = je.mle(je.Problem(Arrivals(), je.Gillespie(), events, 0, je.Events(3), ["rate"]))
    ends = je.forecast(fit, 2, draws=4000).tree["paths"]["I"][:, -1]
    assert_follows(ends - 30, gamma_poisson(30, 3 / 2), 3000)


def test_each_stream_continues_at_its_own_spacing_and_months_follow_the_calendar():
    data = {
        "seen": pd.Series(COUNTS, SATURDAYS),
        "monthly": pd.Series([9, 40, 45], pd.to_datetime(["2024-10-31", "2024-11-30", "2024-12-31"])),
    }
    future = Future.of(arrivals(data=data, observe=dict.fromkeys(data, arrivals().observe["seen"])), 9, None, 10)
    dates = {name: list(pd.to_datetime(future.problem.clock.to_labels(each))) for name, each in future.times.items()}
    assert dates["monthly"] == list(pd.to_datetime(["2025-01-31", "2025-02-28"]))
    assert dates["seen"] == list(pd.date_range("2025-01-04", "2025-03-04", freq="7D"))


def test_the_hub_file_has_flusights_layout(predicted, tmp_path):
    targets = {"seen": "wk inc flu hosp"}
    predicted.to_hubverse(tmp_path / "hub.csv", location="06", targets=targets, reference_date="2024-12-14")
    lines = (tmp_path / "hub.csv").read_text().splitlines()
    assert lines[0] == "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    assert lines[1].startswith("2024-12-14,wk inc flu hosp,0,2024-12-14,06,quantile,0.01,")
    table = pd.read_csv(io.StringIO("\n".join(lines)))
    assert list(table["horizon"].unique()) == [0, 1, 2, 3]
    assert list(table["output_type_id"][:23]) == [0.01, 0.025, *(each / 100 for each in range(5, 100, 5)), 0.975, 0.99]
    assert table.groupby("horizon")["value"].is_monotonic_increasing.all()


def test_an_export_says_which_checks_its_forecast_failed(predicted, tmp_path):
    failed = predicted.with_checks(Check("informed", False, "It hangs on beta.", "Wait."))
    with pytest.warns(je.JaxepiWarning, match="FAILED  informed"):
        table = failed.to_hubverse(tmp_path / "hub.csv", location="06")
    assert table.attrs["failed_checks"] == ["informed"]
    assert "It hangs on beta." in (tmp_path / "hub.failed-checks.txt").read_text()
    predicted.to_hubverse(tmp_path / "hub.csv", location="06")
    assert [each.name for each in tmp_path.iterdir()] == ["hub.csv"]


def test_exported_text_is_never_a_formula(tmp_path):
    write_csv(pd.DataFrame({"=a": ["=1+1", "@x", "06"], "b": [-1, 2, 3]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=a,b\n'=1+1,-1\n'@x,2\n06,3\n"


@given(st.floats(-4, 4))
def test_scores_match_their_closed_forms_for_a_normal(datum):
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    found = scores(draws, np.array([datum]), np.random.default_rng(0))
    crps = datum * (2 * stats.norm.cdf(datum) - 1) + 2 * stats.norm.pdf(datum) - np.pi**-0.5
    alphas = 2 * HUB_QUANTILES[:11]
    half = stats.norm.ppf(1 - alphas / 2)
    intervals = 2 * half + 2 / alphas * np.maximum(abs(datum) - half, 0)
    assert found["crps"] == pytest.approx(crps, abs=1e-3)
    assert found["wis"] == pytest.approx((abs(datum) / 2 + alphas / 2 @ intervals) / 11.5, abs=1e-3)
    assert found["pit"] == pytest.approx(stats.norm.cdf(datum), abs=1e-3)


def test_the_pit_of_small_counts_is_uniform():
    generator = np.random.default_rng(0)
    found = scores(generator.poisson(0.7, (50, 4000)), generator.poisson(0.7, 4000), generator)
    assert_follows(found["pit"], stats.uniform())


def test_a_forecast_is_scored_where_there_are_data_and_survives_storage(predicted, tmp_path):
    predicted.save(tmp_path / "forecast.nc")
    later = pd.DataFrame({"seen": [5, np.nan, 40]}, SATURDAYS[-1] + pd.to_timedelta([1, 2, 3], "W"))
    table = je.load(tmp_path / "forecast.nc").score(later)
    assert list(table["covered_90"]) == [True, False]

    def in_seconds(scores):  # an older xarray reads the same dates back in another unit
        flat = scores.reset_index()
        return flat.astype(dict.fromkeys(flat.select_dtypes("datetime"), "datetime64[s]"))

    pd.testing.assert_frame_equal(in_seconds(table), in_seconds(predicted.score(later)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: je.forecast(arrivals()), "either `horizon`"),
        (lambda _: je.forecast(arrivals(), 0.3), "not a number of rows"),
        (lambda _: je.forecast(arrivals(), times=["2024-12-01"]), "after the last datum, on 2024-12-07"),
        (lambda _: je.forecast(arrivals(), 1e9), "GiB"),
        (lambda _: je.forecast(arrivals(model=Arrivals(je.Covariate([0, 7], [9, 9])), estimate=[]), 4), "covers"),
        (lambda _: je.forecast("fit.nc", 4), "takes a fit"),
        (lambda predicted: predicted.to_hubverse(location=6), "must be text"),
        (lambda predicted: predicted.to_hubverse(location="06", reference_date="2024-12-10"), "whole steps"),
        (lambda predicted: predicted.score(pd.DataFrame({"seen": [1]})), "distinct dates"),
    ],
)
def test_bad_requests_are_named(predicted, call, message):
    with pytest.raises(je.InputError, match=message):
        call(predicted)


@pytest.mark.validation
def test_a_place_of_a_panel_borrows_the_others_data():
    panel = je.Panel({"north": arrivals(), "south": arrivals(data=arrivals().data + 2)}, shared=["rate"])
    panel = panel.replace(estimate=["rate"])
    draws = je.forecast(je.mle(panel), 4, draws=4000, place="south").draws["seen"].sum("time")
    assert_follows(draws, gamma_poisson(2 * COUNTS.sum() + 12, 2 * COUNTS.size / 4), 3000)


@pytest.mark.validation
@pytest.mark.parametrize("process", [je.ODE(), je.ChainBinomial(0.02)])
def test_strata_and_reports_still_on_their_way_are_forecast(process):
    missing = {"cases": TABLE * np.nan, "ill": pd.Series([90], [7])}
    problem = by_age(process=process, data=missing, estimate=[])
    predicted = je.forecast(problem, 7)
    assert list(predicted.summary().index.unique("stream")) == ["cases[a]", "cases[b]", "cases[c]", "ill"]
    if problem.is_stochastic:
        means = predicted.tree["means"]["cases"]
        assert (means[:, 0].mean("draw") > 0).all()
    else:
        whole = solution(by_age().space, {}, ())[1]["cases"][by_age().rows("cases")]
        np.testing.assert_allclose(predicted.tree["means"]["cases"][0, :3], whole[1:], rtol=1e-5)
    plans = {"stop": je.Scenario(scale={"transmissibility": 0}), "same": je.Scenario()}
    outcomes = je.scenarios(problem, plans, 7, infected=["E", "I"], draws=50).outcomes
    assert not outcomes["cases"].sel(scenario="stop").round(6).any()
    assert not outcomes["cases_averted"].sel(scenario="same").any()
