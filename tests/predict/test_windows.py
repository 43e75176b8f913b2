"""A count keeps its window through forecasts, scores, plots and hub files."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.predict.future import Future
from tests.predict.arrivals import Arrivals

DAILY = 1000


def steady(times, family=je.Poisson, t0=0, **options):
    """A count is 1,000 for each day in its window."""
    observe = {"seen": family(je.Incidence("infection"), **options)}
    return je.Problem(Arrivals(DAILY), je.ODE(), pd.DataFrame({"seen": 7 * DAILY}, times), t0, observe)


WEEKS = [7, 14, 21, 28]


def dated(last, freq="7D", **options):
    dates = pd.date_range(end=last, periods=5, freq=freq)
    return steady(dates[1:], t0=dates[0], **options)


@pytest.mark.parametrize(
    ("rows", "times", "since"),
    [
        (WEEKS, [42, 56], [35, 49]),
        (WEEKS, [30, 33, 50], [28, 30, 43]),
        ([3, 10, 12, 28], [30, 33, 50, 70], [28, 30, 33, 50]),
    ],
)
def test_a_count_at_chosen_times_covers_its_stated_window(rows, times, since):
    predicted = je.forecast(steady(rows), times=times, draws=2)
    assert list(predicted.windows["since"]) == since
    np.testing.assert_allclose(predicted.tree["means"]["seen"][0], DAILY * np.subtract(times, since))


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    path = tmp_path_factory.mktemp("windows") / "forecast.nc"
    je.forecast(steady(WEEKS), 28, draws=2).save(path)
    return je.load(path)


def truth(times):
    return pd.DataFrame({"seen": DAILY * np.diff(times, prepend=2 * times[0] - times[1])}, times)


def assert_same_window(table, times, since):
    assert list(table.index.get_level_values("time")) == times
    assert list(table["since"]) == since
    np.testing.assert_allclose(table["observed"], DAILY * np.subtract(times, since))
    assert (abs(table["median"] - table["observed"]) < 5 * table["observed"] ** 0.5).all()


def test_data_on_another_schedule_are_scored_over_the_same_window(month):
    assert_same_window(month.score(truth(range(29, 45))), [35, 42], [28, 35])
    with pytest.warns(je.JaxepiWarning, match="1 such rows"):
        assert_same_window(month.score(truth(range(35, 45))), [42], [35])
    assert_same_window(month.score(truth([28, 35, 49, 56])), [35, 49, 56], [28, 35, 49])
    with pytest.raises(je.InputError, match="no count over the window"):
        month.score(truth([32, 37, 42]))
    padded = truth([35, 42, 49]).mask(np.array([[False], [True], [False]]))
    assert_same_window(
        month.score(steady([*WEEKS]).replace(data=pd.concat([truth(WEEKS), padded]))), [35, 49], [28, 42]
    )


def test_later_data_with_an_absent_row_are_not_scored_as_merged(month):
    absent = truth(range(21, 57, 7)).drop(42)
    with pytest.raises(je.InputError, match="window=7"):
        month.score(absent)
    assert_same_window(month.score(absent, window=7), [35, 49, 56], [28, 42, 49])
    stated = steady(WEEKS).replace(observe={"seen": je.Poisson(je.Incidence("infection", window=7))})
    assert_same_window(je.forecast(stated, 28, draws=2).score(absent), [35, 49, 56], [28, 42, 49])


def test_a_mondays_count_is_scored_over_its_weekend():
    days = np.array([day for day in range(1, 34) if day % 7 < 5])
    table = truth(days)
    problem = steady(WEEKS).replace(data=table.loc[:25])
    for predicted in (je.forecast(problem, 7, draws=2), je.forecast(problem, times=days[days > 25], draws=2)):
        assert_same_window(predicted.score(table.loc[28:29]), [28, 29], [25, 28])


def test_a_weekly_column_of_a_daily_table_stays_weekly():
    table = truth(range(7, 57, 7)).reindex(range(1, 57)).assign(daily=DAILY)
    observe = {name: je.Poisson(je.Incidence("infection")) for name in table}
    problem = steady(WEEKS).replace(data=table.loc[:31], observe=observe)
    predicted = je.forecast(problem, 14, draws=2)
    scored = predicted.score(table)
    assert_same_window(scored.loc["seen"], [35, 42], [28, 35])
    assert_same_window(scored.loc["daily"], list(range(32, 46)), list(range(31, 45)))
    past = je.backtest(problem.replace(data=table), 7, [14], fit=lambda known: known, draws=2).scores
    np.testing.assert_allclose(past.query("stream == 'seen'")["median"], 7 * DAILY, rtol=0.05)


def test_a_forecast_keeps_a_window_that_is_shorter_than_the_gaps():
    problem = steady(WEEKS).replace(observe={"seen": je.Poisson(je.Incidence("infection", window=2))})
    for predicted in (je.forecast(problem, 14, draws=2), je.forecast(problem, times=[35, 42], draws=2)):
        assert list(predicted.windows["since"]) == [33, 40]
        np.testing.assert_allclose(predicted.tree["means"]["seen"], 2 * DAILY)


def test_single_counts_beside_a_regular_stream_do_not_stop_a_forecast():
    data = {"early": pd.Series([DAILY], [7]), "late": pd.Series([DAILY], [9]), "seen": truth([7, 8, 9, 10])["seen"]}
    observe = {name: je.Poisson(je.Incidence("infection", since=each.index[0] - 1)) for name, each in data.items()}
    predicted = je.forecast(steady(WEEKS).replace(data=data, observe=observe), 3, draws=2)
    for name in data:
        np.testing.assert_allclose(predicted.tree["means"][name], np.full((2, 3), DAILY))


def test_a_plot_shows_windows_only_if_they_differ(month):
    def labels(predicted):
        return predicted.plot(data=truth([28, 35, 42])).axes[0].get_legend_handles_labels()[1]

    assert "window" not in labels(month)
    assert "window" in labels(je.forecast(steady([3, 10, 12, 28]), times=[30, 35, 42, 50], draws=2))


@settings(max_examples=10)
@given(st.dates(pd.Timestamp("2020-01-01").date(), pd.Timestamp("2025-01-01").date()))
def test_hub_horizons_count_the_streams_rows_on_any_date(last):
    times = pd.Timestamp(last) + pd.to_timedelta([14, 28], "D")
    table = je.forecast(dated(last), times=times, draws=2).to_hubverse(location="06")
    assert list(table["horizon"].unique()) == [2, 4]
    assert table["value"].dtype.kind == "i"
    assert (abs(table["value"] - 7 * DAILY) < 6 * (7 * DAILY) ** 0.5).all()


def test_monthly_hub_values_are_whole_and_not_negative():
    problem = dated("2024-10-31", "ME", family=je.Normal, sd=1e6)
    table = je.forecast(problem, times=["2024-12-31", "2025-02-28"], draws=50).to_hubverse(location="06")
    assert list(table["horizon"].unique()) == [2, 4]
    assert table["value"].dtype.kind == "i"
    assert table["value"].min() == 0


def test_a_delayed_stream_keeps_every_row_on_the_way():
    observe = {"seen": je.Poisson(je.Incidence("infection", delay=[0.5, 0.5]))}
    future = Future.of(steady(WEEKS).replace(observe=observe), None, [56], 2)
    assert list(future.problem.schedules["seen"].times) == list(range(7, 57, 7))
    assert list(future.times["seen"]) == [56]


def test_the_naive_forecast_grows_with_the_window():
    problem = steady(WEEKS).replace(data=truth([2, 4, 10, 11, 20, 23]))
    naive = je.backtest(problem, 12, [11], fit=lambda known: known, draws=2)
    np.testing.assert_allclose(naive.scores.query("forecaster == 'naive'")["median"], [9 * DAILY, 3 * DAILY])


def test_rounded_years_still_meet_their_forecast():
    years = np.round(1950 + np.arange(1, 9) * 7 / 365.25, 4)
    table = je.forecast(steady(years[:4], t0=1950), times=years[[5, 7]], draws=2).score(
        pd.DataFrame({"seen": 19}, years)
    )
    np.testing.assert_allclose(table["since"], years[[4, 6]], rtol=0, atol=2e-4)
