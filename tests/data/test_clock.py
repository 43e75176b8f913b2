import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.data.clock import DAYS_PER_UNIT, Clock


@pytest.mark.parametrize(
    "t0", ["2020-02-22", datetime.date(2020, 2, 22), np.datetime64("2020-02-22"), pd.Timestamp("2020-02-22")]
)
def test_dates_count_from_t0(t0):
    clock = Clock.starting(t0, "week")
    assert clock.to_model_time(["2020-02-29", "2020-03-07"]).tolist() == [1, 2]
    assert clock.phrase(1) == "on 2020-02-29"


def test_summer_time_does_not_shorten_a_day():
    days = pd.date_range("2021-03-27", periods=3, tz="Europe/London")
    assert Clock.starting(days[0], "day").to_model_time(days).tolist() == [0, 1, 2]


@given(st.integers(0, 40_000), st.sampled_from(sorted(DAYS_PER_UNIT)))
def test_labels_undo_model_time(days, unit):
    clock, date = Clock.starting("1920-01-01", unit), np.datetime64("1920-01-01") + np.timedelta64(days, "D")
    assert clock.to_labels(clock.to_model_time([date]))[0] == date


@pytest.mark.parametrize(
    ("t0", "times", "message"),
    [
        (0, ["2020-01-01"], "`t0` is a number"),
        ("2020-01-01", [1, 2], "`t0` is a date"),
        ("2020-01-01", ["03/04/2020"], "dates such as"),
        ("2020-01-01", ["2020-01-02", ""], "missing"),
        ("2020-01-01", pd.period_range("2020-01", periods=2, freq="M"), "periods"),
        ("", ["2020-01-01"], "`t0`"),
        (0, [1, np.nan], "missing"),
        (0, [1, np.inf], "finite"),
    ],
)
def test_bad_times(t0, times, message):
    with pytest.raises(je.InputError, match=message):
        Clock.starting(t0, "day").to_model_time(times)
