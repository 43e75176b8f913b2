import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi import classic
from tests.data.published import dataset

SEASONAL = 1 + 0.2 * np.cos(2 * np.pi * np.arange(26) / 26)


def endemic(seed, years=20):
    """A city in which alpha is 0.97, half the cases are reported, and transmission follows SEASONAL."""
    rng, rows, susceptible, infected = np.random.default_rng(seed), [], 3e5, 2000
    for step in range(26 * (years + 20)):
        rows.append((1900 + step / 26, rng.binomial(infected, 0.5), susceptible))
        mean = 4.2e-6 * SEASONAL[step % 26] * susceptible * infected**0.97
        infected = rng.poisson(mean * rng.lognormal(0, 0.05))
        susceptible += 2000 - infected
    table = pd.DataFrame(rows[26 * 20 :], columns=["time", "cases", "susceptible"]).set_index("time")
    return table.assign(births=2000, population=3e6)


CITY = endemic(0)


@pytest.mark.parametrize(
    ("options", "alpha", "multiplier", "mean_susceptible", "mean_beta"),
    [
        ({"reconstruction": "linear"}, 0.960940, 2.06, 348767.4, 3.825488e-6),
        ({"reconstruction": "spline"}, 0.960806, 2.056228, 324300.0, 4.124582e-6),
        ({"family": "poisson"}, 0.925299, 2.056228, 344106.2, 5.254525e-6),
        ({"reconstruction": "linear", "alpha": 0.97, "susceptible_fraction": 0.035}, 0.97, 2.06, 112428.9, 1.150877e-5),
    ],
)
def test_london_matches_tsir(options, alpha, multiplier, mean_susceptible, mean_beta):
    london = dataset("uk_measles_biweekly").query("town == 'London'").set_index("time")
    fit = classic.tsir(london, align="row", **options)
    # tsiR picks S̄ from a grid 4950 apart, and rounds a linear ρ to three figures.
    assert fit.mean_susceptible.value == pytest.approx(mean_susceptible, abs=2475)
    assert (1 / fit.reconstruction["reporting"]).mean() == pytest.approx(
        multiplier, abs=0.005 if multiplier == 2.06 else 5e-4
    )
    fraction = mean_susceptible / london["population"].mean()
    at_grid_point = classic.tsir(london, align="row", **options | {"susceptible_fraction": fraction})
    assert at_grid_point.alpha.value == pytest.approx(alpha, abs=1e-4)
    assert at_grid_point.beta["estimate"].mean() == pytest.approx(mean_beta, rel=1e-3)


def test_recovers_a_simulated_city():
    fit = classic.tsir(CITY, reconstruction="linear", level=0.9999)
    truths = {"alpha": 0.97, "reporting": 0.5, "mean_susceptible": CITY["susceptible"].mean()}
    for name, truth in truths.items():
        assert fit.summary().loc[name, "low"] < truth < fit.summary().loc[name, "high"]
    np.testing.assert_allclose(fit.beta.index, np.arange(26) * 365.25 / 26)
    np.testing.assert_allclose(fit.beta["relative"], SEASONAL - 1, atol=4 * 0.08 / np.sqrt(20))
    assert fit.checks.passed


@pytest.mark.parametrize("cities", [12, pytest.param(200, marks=pytest.mark.validation)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_intervals_cover_when_the_reports_are_noisy(noise, cities):
    hits = []
    for seed in range(cities):
        city = endemic(seed)
        city["cases"] *= np.random.default_rng(cities + seed).lognormal(0, noise, len(city))
        fit = classic.tsir(city, reconstruction="linear")
        table = pd.concat([fit.summary().iloc[:2], fit.beta.iloc[:1]])
        truths = [0.97, city["susceptible"].mean(), 4.2e-6 * SEASONAL[0]]
        hits.append((table["low"] < truths) & (table["high"] > truths))
    assert (np.sum(hits, 0) >= stats.binom.ppf(0.001, cities, 0.95)).all()


def test_calendar_seasons_do_not_depend_on_the_first_row():
    whole, later = (classic.tsir(each).beta["relative"] for each in (CITY, CITY.iloc[9:]))
    np.testing.assert_allclose(whole, later, atol=0.02)


def test_simulation_keeps_the_books_and_follows_the_fitted_equation():
    fit = classic.tsir(CITY, reconstruction="linear")
    run = fit.simulate(replicates=1, noise=False).isel(replicate=0)
    infected, susceptible = run["cases"].to_numpy() / fit.reporting.value, run["susceptible"].to_numpy()
    np.testing.assert_allclose(np.diff(susceptible), 2000 - infected[1:], atol=1e-6)
    expected = np.tile(fit.beta["estimate"], 20) * susceptible * (infected + 1) ** fit.alpha.value - 1
    np.testing.assert_allclose(infected[1:], expected[:-1])
    second = fit.simulate(replicates=500)["cases"][:, 1]
    assert abs(second.mean() - run["cases"][1]) < 4 * second.std() / np.sqrt(500)


@pytest.fixture(scope="module")
def places():
    return classic.tsir_by_place(pd.concat([CITY.assign(town="A/1"), endemic(1).assign(town="B")]), "town")


def test_places_are_separate_fits_with_centred_curves(places):
    assert places.fits["A/1"].alpha == classic.tsir(CITY).alpha
    np.testing.assert_allclose(places.relative_beta.mean(), 0, atol=1e-12)
    assert len(places.plot(holidays=[(199, 252), (356, 7)]).axes[0].patches) == 3
    plt.close("all")


def test_every_result_survives_saving_and_draws(places, tmp_path):
    dated = pd.Series([2, 5, 9, 22, 60, 12, 0], pd.date_range("2020-01-01", periods=7))
    for result in (
        places,
        places.fits["B"],
        classic.chain_binomial(dated),
        classic.early_growth(dated),
        classic.pooled_prevalence(3, 10),
        classic.serosurvey([1, 5], [1, 6], [10, 10]),
    ):
        result.save(tmp_path / "result.nc")
        loaded = je.load(tmp_path / "result.nc")
        assert repr(loaded) == repr(result)
        assert all(figure.axes[0].has_data() for figure in loaded.figures().values())
        plt.close("all")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CITY.iloc[:40], {}, "too short for 26 seasons"),
        (CITY.drop(columns="births"), {}, "Unknown column 'births'"),
        (CITY.drop(CITY.index[50]), {}, "evenly spaced"),
        (CITY.assign(cases=0), {}, "almost no cases"),
        (CITY, {"seasons": 12}, "26 rows a year"),
        (CITY, {"reconstruction": "splines"}, "Did you mean 'spline'"),
        (CITY, {"susceptible_fraction": 1e-5}, "susceptible_fraction"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(je.InputError, match=message):
        classic.tsir(data, **options)
