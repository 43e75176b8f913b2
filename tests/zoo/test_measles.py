import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.data.published import data_folder, dataset, reference_file


def test_covariates_of_all_towns_equal_those_from_r():
    expected = pd.read_csv(reference_file("reference/he2010_covariates.csv"))
    pd.testing.assert_frame_equal(
        dataset("uk_measles_he2010_covariates"), expected, check_dtype=False, rtol=1e-4
    )  # R searches the smoothing parameter to 1e-4


def test_london_is_the_published_problem():
    data_folder()
    problem = je.zoo.uk_measles("London")
    assert (len(problem.data), problem.data["cases"].sum()) == (730, 372899)
    assert problem.t0 == pytest.approx(1949.9945243, abs=1e-7)
    assert (problem.params["r0"], problem.params["cases.reporting"]) == (56.8, 0.488)


@pytest.mark.parametrize(
    ("town", "dates"), [("Liverpool", ["1955-11-18", "1959-05-01"]), ("Nottingham", ["1961-09-01"])]
)
def test_outliers_are_missing(town, dates):
    data_folder()
    cases = je.zoo.uk_measles(town).data["cases"]
    days = (pd.to_datetime(dates) - pd.Timestamp("1950-01-01")).days
    np.testing.assert_allclose(cases.index[cases.isna()], 1950 + days / 365.25, rtol=1e-13)


def test_unknown_town():
    with pytest.raises(je.InputError, match="Did you mean 'London'"):
        je.zoo.uk_measles("Londn")
