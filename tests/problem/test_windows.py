"""Each count is compared with the window that it covers, and rows that could mean two things are refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.predict.arrivals import Arrivals

DAILY = 100
WEEKS = np.arange(7, 85, 7)
WORKING_DAYS = np.array([day for day in range(1, 29) if day % 7 < 5])


def counts(times, lengths):
    """Poisson counts over windows of these lengths."""
    return pd.Series(np.random.default_rng(0).poisson(DAILY * np.broadcast_to(lengths, len(times))), times, name="y")


def merged(times, t0=0):
    return counts(times, np.diff(times, prepend=t0))


def beside_daily(series):
    return pd.concat([series, pd.Series(1, range(1, 85), name="other")], axis=1).sort_index()


def problem_of(data, t0=0, time_unit="day", **options):
    observe = {"y": je.Poisson(je.Incidence("infection", **options))}
    return je.Problem(Arrivals(DAILY), je.ODE(), data, t0, observe, time_unit=time_unit)


def assert_windows(problem, lengths):
    values = problem.schedules["y"].values
    expected = stats.poisson.logpmf(values[~np.isnan(values)], DAILY * np.asarray(lengths)).sum()
    assert problem.log_likelihood() == pytest.approx(expected, rel=1e-9)


ABSENT = counts(np.delete(WEEKS, [5, 6]), 7)
CHRISTMAS = np.delete(WEEKS, 5)
UNEVEN = np.array([3, 10, 12, 28, 33])


@pytest.mark.parametrize(
    ("data", "options", "lengths"),
    [
        (beside_daily(counts(WEEKS, 7)), {}, 7),
        (beside_daily(ABSENT), {}, 7),
        (beside_daily(counts(WEEKS[4:], 7)), {}, 7),
        (beside_daily(counts(WEEKS, 1)), {"window": 1}, 1),
        (beside_daily(counts([30], 10)), {"since": 20}, 10),
        (counts(WEEKS[4:], 7), {}, 7),
        (counts(WEEKS[4:], 7), {"since": 0}, [35] + [7] * 7),
        (counts(WEEKS - 4, 7), {}, [3] + [7] * 11),
        (ABSENT, {"window": 7}, 7),
        (ABSENT.reindex(WEEKS), {}, 7),
        (ABSENT, {"window": "previous"}, np.diff(ABSENT.index, prepend=0)),
        (merged(CHRISTMAS), {}, np.diff(CHRISTMAS, prepend=0)),
        (merged(WORKING_DAYS), {}, np.diff(WORKING_DAYS, prepend=0)),
        (merged(UNEVEN), {}, np.diff(UNEVEN, prepend=0)),
        (merged(UNEVEN), {"window": pd.Series([1, 7, 2, 3, 4], UNEVEN)}, [1, 7, 2, 3, 4]),
    ],
)
def test_a_count_covers_its_window(data, options, lengths):
    assert_windows(problem_of(data, **options), lengths)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ABSENT, {}, "at time 56 comes 21 after.*window=7.*'previous'"),
        (counts(WORKING_DAYS, 1), {}, "window=1"),
        (counts(WEEKS, 7).reindex(range(1, 85)), {}, "missing row.*window=7"),
        (beside_daily(counts([20, 50], 7)), {}, "shares a table"),
        (beside_daily(merged(WORKING_DAYS)), {}, "may count the people of that row too"),
        (merged(CHRISTMAS).reindex(WEEKS), {}, "at time 49 comes after a missing value"),
        (merged(UNEVEN + 100, 100), {}, "since="),
        (counts(WEEKS, 7), {"window": 10, "since": 0}, "overlaps"),
        (counts(WEEKS - 4, 7), {"window": 7}, "before t0"),
        (counts(WEEKS, 7), {"window": "week"}, "needs dates"),
        (counts(WEEKS, 7), {"window": "weekly"}, "Did you mean 'week'"),
        (counts(WEEKS, 7), {"window": 0}, "above 0"),
        (counts(WEEKS, 7), {"window": pd.Series([7], [7])}, "no length for its datum at time 14"),
    ],
)
def test_what_could_mean_two_things_is_refused(data, options, message):
    with pytest.raises(je.InputError, match=message):
        problem_of(data, **options)


@pytest.mark.parametrize("frequency", ["ME", "MS"])
def test_months_follow_the_calendar(frequency):
    edges = pd.date_range("2023-11-01", periods=8, freq=frequency)
    days = np.diff(edges).astype("timedelta64[D]").astype(int)
    monthly = counts(edges[1:], days)
    table = monthly.reindex(pd.date_range("2023-06-02", edges[-1])).to_frame().assign(other=1)
    for data in (monthly, table):
        assert_windows(problem_of(data, "2023-06-01"), days)
    assert_windows(problem_of(monthly.drop(edges[3]), "2023-06-01", window="month"), np.delete(days, 2))


def test_a_file_read_as_irregular_has_said_what_its_gaps_mean():
    table = je.read_data(ABSENT.rename_axis("day").reset_index(), time="day", step="irregular")
    assert_windows(problem_of(table), np.diff(ABSENT.index, prepend=0))


def test_a_delay_reaches_across_absent_rows_and_a_late_start():
    late = ABSENT.iloc[2:]
    assert_windows(problem_of(late, window=7, delay=[0.5, 0.3, 0.2]), 7)
    assert_windows(problem_of(beside_daily(late), delay=[0.5, 0.3, 0.2]), 7)


def test_a_first_count_that_is_a_total_is_not_taken_for_a_week():
    totals = merged(WEEKS[3:]).cumsum()
    assert_windows(problem_of(je.cumulative_to_incidence(totals)), [28] + [7] * 8)
    assert_windows(problem_of(je.cumulative_to_incidence(totals).iloc[1:]), 7)
    with pytest.raises(je.InputError, match="may be a total"):
        problem_of(merged(WEEKS[3:]))


def test_months_that_differ_refuse_a_continuous_delay_and_may_be_dated_the_thirtieth():
    dates = pd.to_datetime(["2022-12-30", "2023-01-30", "2023-02-28", "2023-03-30"])
    monthly = counts(dates[1:], [31, 29, 30])
    assert_windows(problem_of(monthly, "2022-06-01", window="month"), [31, 29, 30])
    with pytest.raises(je.InputError, match="as calendar months do"):
        problem_of(monthly, "2022-12-30", delay=je.GammaDelay(5, 2))
