import json
import shutil

import pytest

import jaxepi as je
from jaxepi.study.stages import load_study
from tests.conftest import ROOT
from tests.data.published import data_folder
from tests.study.test_study import run, starter

STAGES = """
[stages.fit]
method = "mle"
[stages.fixed]
method = "mle"
estimate = ["beta"]
[stages.ranking]
method = "compare"
results = ["fit", "fixed"]
[stages.ahead]
method = "forecast"
start = "fit"
horizon = 3
[stages.plans]
method = "scenarios"
start = "fit"
horizon = 3
plans."<b>=close</b>" = { scale = { beta = 0.5 }, start = 5 }
plans.treat.pulses.cure = { times = [15], source = "I", target = "R", fraction = 0.5 }
[stages.prior]
method = "predictive_check"
[stages.past]
method = "backtest"
start = "fit"
horizon = 2
origins = [10, 12]
"""


def with_stages(folder, stages):
    path = starter(folder) / "study.toml"
    path.write_text(path.read_text().partition("[stages.")[0] + stages)
    return folder


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["fit", "fixed"]', '["fit", "fixd"]', "Did you mean 'fixed'"),
        ("scale = { beta", "scale = { bta", "Did you mean 'beta'"),
        ("horizon = 3", "horizon = -3", "`horizon` must be"),
        ("origins = [10, 12]", "origins = [14]", "origin at time 14"),
    ],
)
def test_mistakes_are_found_before_any_fit(tmp_path, old, new, message):
    with pytest.raises(je.InputError, match=message):
        load_study(with_stages(tmp_path, STAGES.replace(old, new, 1)))


@pytest.mark.validation
def test_every_prediction_is_a_stage(tmp_path):
    assert run("run", with_stages(tmp_path, STAGES)) == 0
    stages = json.loads((tmp_path / "results" / "summary.json").read_text())["stages"]
    assert list(stages["ahead"]["summary"]) == ["in_bed, 15.0", "in_bed, 16.0", "in_bed, 17.0"]
    assert stages["plans"]["summary"]["<b>=close</b>, cases_averted"]["low"] > 0
    assert "<b>" not in (tmp_path / "results" / "report.html").read_text()


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
def test_samoas_file_as_published_goes_to_a_forecast_a_backtest_and_a_report(tmp_path):
    shutil.copy(ROOT / "models" / "samoa_file" / "study.toml", tmp_path)
    shutil.copy(data_folder() / "samoa_press_release_data.csv", tmp_path)
    assert run("run", tmp_path) == 0
    results = tmp_path / "results"
    assert je.load(results / "backtest.nc").scores["origin"].nunique() == 5
    assert len(je.load(results / "forecast.nc").to_hubverse(location="WS")) == 5 * 21 * 23
    assert "Stage: backtest" in (results / "report.html").read_text()
