import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.results import display
from jaxepi.results.checks import Check, Checks
from jaxepi.study.report import _as_text
from tests.results.kinds import STORED


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_every_kind_of_result_fits_a_screen_however_long_its_summary(path):
    result = je.load(path)
    long = pd.concat([result.summary()] * 730)
    text = display.as_plain_text(result.headline, long, result.checks)
    page = display.as_html(result.headline, long, result.checks)
    assert len(repr(result).splitlines()) <= 24
    assert len(text.splitlines()) <= 20
    assert page.count("<tr") <= 10
    for shown in (text, page):
        assert f"summary() has the whole table, {len(long):,} by" in shown


@pytest.mark.parametrize("show", [display.as_plain_text, display.as_html])
def test_twenty_rows_are_shown_whole_and_many_passes_hide_no_failure(show):
    table = pd.DataFrame({"estimate": np.arange(20)}, index=[f"town{number}." for number in range(20)])
    checks = Checks(Check(f"check{number}", number != 7, f"Detail {number}.", "Try again.") for number in range(12))
    shown = show("The answer", table, checks)
    assert [name for name in [*table.index, *(check.name for check in checks)] if name not in shown] == []
    assert "FAILED  check7: Detail 7. Try again." in shown
    assert shown.count("Detail") == 1
    assert "summary()" not in shown


def test_a_row_has_the_digits_that_its_interval_needs():
    rows = {"date": [2020.23041, 2020.22917, 2020.23168], "rate": [0.123456, 0.1, np.inf], "fixed": [1 / 3] * 3}
    table = pd.DataFrame(rows, ["estimate", "low", "high"]).T
    shown = display.as_plain_text("", table, Checks(), "95% Wald").split()
    assert {"2020.2304", "2020.2292", "2020.2317", "0.12346", "0.33333"} <= set(shown)
    assert _as_text(table).loc["date"].tolist() == ["2020.2304", "2020.2292", "2020.2317"]
    assert str(je.classic.Estimate(2020.23041, (2020.21, np.inf), 0.9)) == "2020.23 (90% interval 2020.21 to inf)"
    assert "95% Wald interval" in repr(je.load(STORED / "Fit.1.nc"))
