import json

import pytest

import jaxepi as je
from jaxepi.study.run import run_study
from jaxepi.study.stages import load_study
from tests.conftest import ROOT
from tests.data.published import data_folder

NIAMEY = ROOT / "models" / "niamey"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('estimate = ["beta"]', 'estimate = ["gamma"]', r"Unknown parameter of \[estimate\]"),
        ('alternative = "fit"', 'alternative = "fixed_reporting"', "Unknown earlier fit"),
        ('quantity = "R0"', 'quantity = "r0"', "Did you mean 'R0'"),
        ("points = 100", "points = 1000000", "the limit is"),
        ('"final_size",', '"final_size(I)",', "Write it as in"),
    ],
)
def test_a_mistake_is_named_before_any_stage_runs(tmp_path, old, new, message):
    data_folder()
    (tmp_path / "study.toml").write_text((NIAMEY / "study.toml").read_text().replace(old, new, 1))
    with pytest.raises(je.InputError, match=message):
        load_study(tmp_path)


@pytest.mark.validation
def test_the_niamey_study_gives_the_reference_likelihoods(tmp_path):
    data_folder()
    run_study(load_study(NIAMEY), tmp_path, lambda *_: None)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert not summary["passed"]  # the counts vary far more than Poisson's
    assert not je.load(tmp_path / "fit.nc").checks["outliers"].passed
    assert summary["stages"]["reporting_test"]["statistic"] == pytest.approx(2 * (1903.0608 - 561.1059), abs=1e-2)
    assert "95% bootstrap" in (tmp_path / "report.html").read_text()
