import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.examples import IN_BED, boarding_school_poisson
from tests.process.checks import Leaving, Switch

MODEL = Leaving(to_b=0.1, to_c=0.0, inflow=2.0)


def problem(data, observe, t0=0, **more):
    return je.Problem(MODEL, je.ODE(), data, t0, observe, **more)


def test_streams_keep_their_own_windows_through_gaps():
    data = {
        "weekly": pd.Series([12, np.nan, 15, 11], [7, 14, 21, 28]),
        "fortnightly": pd.Series([25, 30], [28, 14]),
        "total": pd.Series([4, 20], [3.5, 10]),
        "alive": pd.Series([48, 51], [0, 2.2]),
    }
    observe = {
        "weekly": je.Poisson(je.Incidence("entry")),
        "fortnightly": je.Poisson(je.Incidence("entry"), reporting=Switch(1.0, 0.5, day=20.0)),
        "total": je.Poisson(je.Cumulative("entry", since=1)),
        "alive": je.Poisson(je.Prevalence("A", "B")),
    }
    expected = stats.poisson.logpmf([12, 15, 11, 30, 25, 4, 20, 48, 51], [14, 14, 14, 28, 14, 5, 18, 50, 50])
    assert problem(data, observe).log_likelihood() == pytest.approx(expected.sum(), rel=1e-9)


def test_a_burn_in_is_no_part_of_the_first_window():
    data = pd.DataFrame({"y": [12, 15]}, pd.to_datetime(["2021-01-08", "2021-01-15"]))
    for since, unit, mean in [(None, "day", 14), ("2021-01-01", "week", 2), ("2021-01-07", "day", [2, 14])]:
        observe = {"y": je.Poisson(je.Incidence("entry", since=since))}
        dated = problem(data, observe, "2020-01-01", time_unit=unit)
        assert dated.log_likelihood() == pytest.approx(stats.poisson.logpmf([12, 15], mean).sum())


@pytest.mark.parametrize(("value", "expected"), [(45, stats.poisson.logpmf(45, 50)), (pd.NA, 0)])
def test_one_row_is_enough_even_at_t0_or_missing(value, expected):
    data = {"y": pd.Series([value], [0], dtype="Int64")}
    assert problem(data, {"y": je.Poisson(je.Prevalence("A"))}).log_likelihood() == pytest.approx(expected)


def with_cell(value):
    return {"data": pd.DataFrame({"in_bed": [3, value]}, [1, 2])}


def seeing(projection, **more):
    return {"observe": {"in_bed": je.Poisson(projection, **more)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (with_cell(-1), "-1 at time 2, which is negative"),
        (with_cell(2.5), "not a whole number"),
        (with_cell("<5"), "'<5' at time 2"),
        (with_cell(np.inf), "not a finite number"),
        ({"data": IN_BED.rename(columns={"in_bed": "inbed"})}, "Did you mean 'inbed'"),
        ({"data": IN_BED.reset_index()}, "set_index"),
        ({"data": IN_BED.iloc[[0, 0, 1]]}, "more than one row at time 1.* replicates.* own.$"),
        ({"data": IN_BED.iloc[:0]}, "no rows"),
        ({"data": IN_BED.to_numpy()}, "DataFrame"),
        ({"t0": 2}, "before t0"),
        ({"t0": "2020-01-01"}, "`t0` is a date"),
        ({"time_unit": "days"}, "Did you mean 'day'"),
        ({"observe": {}}, "at least one"),
        (seeing(je.Prevalence("i")), "Did you mean 'I'"),
        (seeing(je.Prevalence("infection")), "is a flow"),
        (seeing(je.Incidence("I")), "is a compartment"),
        (seeing(je.Incidence("infections")), "Did you mean 'infection'"),
        (seeing(je.Incidence("infection", since=3)), "between t0 and its first row"),
        (seeing(je.Incidence("infection")) | {"t0": 1}, "only just begun"),
        (seeing(je.Prevalence("I"), reporting=[0.5, 0.2]), "one datum"),
        (seeing(je.Prevalence("I"), reporting=je.Covariate([0, 9], [1, 1])), "covers times 0 to 9"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(je.InputError, match=message):
        boarding_school_poisson(**changes)
