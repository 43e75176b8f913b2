"""Only likelihoods of one kind are ranked, and a null on an edge gets its own distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from tests.predict.arrivals import Arrivals

NEW = je.Incidence("infection")
DATA = pd.DataFrame({"seen": [4, 15, 0, 9, 14, 3]}, range(1, 7))


def fit(family, *more, process=None, method=je.mle):
    return method(je.Problem(Arrivals(), process or je.ODE(), DATA, 0, {"seen": family}, ["rate", *more]), starts=1)


@pytest.fixture(scope="module")
def poisson():
    return fit(je.Poisson(NEW))


@pytest.mark.parametrize("rank", [je.aic_table, je.compare])
def test_probabilities_are_not_ranked_against_densities(rank, poisson, tmp_path):
    normal = fit(je.Normal(NEW, sd=5))
    normal.save(tmp_path / "normal.nc")
    censored = [fit(je.LogNormal(NEW, sd=1, limit=limit)) for limit in (1, 2)]
    squares = fit(je.Poisson(NEW), method=je.least_squares)
    for one, other in [(poisson, je.load(tmp_path / "normal.nc")), (normal, censored[0]), censored, (poisson, squares)]:
        with pytest.raises(je.InputError, match="differ in kind"):
            rank({"one": one, "other": other})
    rank({"one": normal, "other": squares})


@pytest.mark.validation(in_ci=True)
def test_an_approximate_likelihood_is_not_ranked_beside_an_exact_one(poisson):
    approximate = fit(je.Poisson(NEW), process=je.Moments(je.ChainBinomial(1)))
    with pytest.raises(je.InputError, match="'moments' is approximated"):
        je.aic_table({"ode": poisson, "moments": approximate})
    assert je.aic_table([approximate])["approximate"].all()


def test_poisson_within_the_negative_binomial_is_tested_by_the_mixture(poisson):
    test = je.likelihood_ratio_test(poisson, fit(je.NegativeBinomial(NEW, 5.0), "seen.dispersion"))
    assert test.p_value == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)))
    assert test.checks.passed
