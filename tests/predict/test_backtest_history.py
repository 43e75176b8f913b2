"""Backtests on vintages and on panels."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.predict.arrivals import COUNTS, SATURDAYS, arrivals

WEEK = pd.Timedelta(days=7)


def halved_at_first(places):
    """Each count is released three days late at half its value, and in full a week after that."""
    rows = [
        (date + (3 / 7 + age) * WEEK, date, place, value // (2 - age))
        for place, values in places.items()
        for date, value in zip(SATURDAYS, values, strict=True)
        for age in (0, 1)
    ]
    return je.read_vintages(pd.DataFrame(rows, columns=["as_of", "date", "location", "value"]))


def test_a_fit_sees_the_values_released_by_its_origin_and_is_scored_on_the_final_ones():
    seen = []

    def fit(known):
        seen.append(known.data["seen"].tolist())
        return known

    result = je.backtest(arrivals(), 1, SATURDAYS[[4]], fit=fit, vintages=halved_at_first({"here": COUNTS}))
    np.testing.assert_array_equal(seen, [[4, 7, 3, 2, np.nan, np.nan]])
    naive = result.scores.query("forecaster == 'naive'")
    assert naive["observed"].tolist() == [9, 4]
    assert naive["median"].tolist() == pytest.approx([2, 2], abs=1)
    logs = result.scores.groupby("forecaster")["wis_log"].mean()
    assert result.summary().loc[("seen", "model"), "relative_wis_log"] == pytest.approx(logs["model"] / logs["naive"])


def test_a_panel_is_fitted_as_one_and_scored_by_place(tmp_path):
    places = {"north": COUNTS, "south": 20 * COUNTS}
    panel = je.Panel({place: arrivals(data=pd.DataFrame({"seen": each}, SATURDAYS)) for place, each in places.items()})
    panel = panel.replace(estimate=["rate"])
    result = je.backtest(panel, 1, SATURDAYS[[4]], settings={"starts": 2}, vintages=halved_at_first(places))
    model = result.scores.query("forecaster == 'model'")
    assert model["stream"].tolist() == ["seen[north]"] * 2 + ["seen[south]"] * 2
    assert model["observed"].tolist() == [9, 4, 180, 80]
    assert model["median"].tolist() == pytest.approx([4, 4, 82.5, 82.5], abs=2)  # the means of what was released
    result.save(tmp_path / "backtest.nc")
    assert len(je.load(tmp_path / "backtest.nc").plot().axes) == 2


def test_vintages_that_do_not_fit_the_problem_are_refused():
    two = halved_at_first({"north": COUNTS, "south": COUNTS})
    one = halved_at_first({"north": COUNTS})
    for problem, vintages, message in (
        (arrivals(), two, "2 locations"),
        (arrivals(), {"cases": one}, "Unknown stream 'cases'"),
        (je.Panel({"east": arrivals()}), two, "Unknown location 'east'"),
        (arrivals(data=arrivals().data.shift(freq="D")), one, "same dates"),
    ):
        with pytest.raises(je.InputError, match=message):
            je.backtest(problem, 1, vintages=vintages)
