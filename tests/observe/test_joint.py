"""Families that score a row's strata together."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxepi as je
from tests.predict.arrivals import assert_follows

ARRIVING = np.array([6.0, 3.0, 1.0])
SHARES = ARRIVING / ARRIVING.sum()
TABLE = pd.DataFrame([[60, 25, 15], [np.nan] * 3, [33, 17, 0]], [7, 14, 21], list("abc"))
SEEN = TABLE.dropna().to_numpy()
NEW = je.Incidence("infection", by="strain")


class Strains(je.Model):
    rates: je.Positive

    def axes(self):
        return {"strain": list("abc")}

    def initial(self):
        return {"I": np.zeros(3)}

    def flows(self, t, x):
        return {"infection": je.Flow(None, "I", self.rates)}


class Hundred(je.Observation):
    def distribution(self, mean):
        return dist.Multinomial(100, mean / mean.sum())


class EachOfTen(je.Observation):
    def distribution(self, mean):
        return dist.Binomial(10, mean / mean.sum())


def sequenced(family, table=TABLE, process=None, **more):
    return je.Problem(Strains(ARRIVING), process or je.ODE(), {"seq": table}, 0, {"seq": family}, **more)


@pytest.mark.parametrize(
    ("family", "table", "expected"),
    [
        (je.Multinomial(NEW), TABLE, stats.multinomial.logpmf(SEEN, SEEN.sum(1), SHARES)),
        (
            je.Multinomial(NEW, concentration=8),
            TABLE,
            stats.dirichlet_multinomial.logpmf(SEEN, 8 * SHARES, SEEN.sum(1)),
        ),
        (Hundred(NEW), TABLE[:2], stats.multinomial.logpmf(SEEN[0], 100, SHARES)),
        (EachOfTen(NEW), pd.DataFrame([[5, np.nan, 2]], [7], list("abc")), stats.binom.logpmf([5, 2], 10, SHARES[::2])),
    ],
)
def test_a_row_counts_once(family, table, expected):
    problem = sequenced(family, table, estimate={"rates": dist.Uniform(0, 10)})
    value, gradient = jax.value_and_grad(problem.log_likelihood)(problem.params)
    assert value == pytest.approx(expected.sum(), rel=1e-7)
    assert gradient["rates"] @ ARRIVING == pytest.approx(0, abs=1e-6)  # shares say nothing of the total
    in_numpyro = log_density(problem.numpyro_model(), (), {}, problem.params)[0]
    assert in_numpyro == pytest.approx(expected.sum() - 3 * np.log(10), rel=1e-7)


@pytest.mark.parametrize("concentration", [None, 8.0])
def test_a_forecast_splits_the_sample_that_it_is_given(concentration):
    problem = sequenced(je.Multinomial(NEW, concentration=concentration))
    predicted = je.forecast(problem, 7, inputs={"seq_total": 40})
    draws = predicted.draws["seq"][:, 0]
    assert (draws.sum("strain") == 40).all()
    with pytest.raises(je.InputError, match="add up to 50"):
        predicted.score({"seq": TABLE[2:].set_axis([28])})
    for share, counts in zip(SHARES, draws.T, strict=True):
        exact = stats.betabinom(40, 8 * share, 8 * (1 - share)) if concentration else stats.binom(40, share)
        assert_follows(counts, exact)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.Multinomial(je.Incidence("infection")), "with `by=`"),
        (lambda: sequenced(Hundred(NEW)), "at time 21.*wrong total"),
        (lambda: sequenced(je.Multinomial(NEW, total=100)), "at time 21.*wrong total"),
        (lambda: sequenced(je.Multinomial(NEW), TABLE.replace(0, np.nan)), r"'seq\[c\]' is missing at time 21"),
        (lambda: sequenced(je.Multinomial(NEW), process=je.ChainBinomial(1), blocks="strain"), "scored together"),
        (lambda: sequenced(je.Multinomial(NEW), process=je.Moments(je.ChainBinomial(1))), "scored together"),
    ],
)
def test_what_cannot_be_scored_together_is_refused(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


@pytest.mark.validation(in_ci=True)
def test_a_filter_scores_a_row_once():
    problem = sequenced(je.Multinomial(NEW), TABLE[:1], je.ChainBinomial(1))
    weeks = np.random.default_rng(0).poisson(7 * ARRIVING, (200_000, 3))
    exact = np.log(stats.multinomial.pmf(SEEN[0], 100, weeks / weeks.sum(1, keepdims=True)).mean())
    filtered = je.particle_filter(problem)
    assert filtered.loglik == pytest.approx(exact, abs=4 * filtered.loglik_se + 0.02)


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_backtest_scores_shares_of_each_rows_own_total(is_dated):
    totals = np.array([100, 200, 50, 300, 1000, 20, 5000])
    days = 7 * np.arange(1, 8)
    start = pd.Timestamp("2021-01-03") if is_dated else 0
    index = start + pd.to_timedelta(days, "D") if is_dated else days
    table = pd.DataFrame(np.outer(totals, SHARES).round(), index, list("abc"))
    table.iloc[5] = np.nan
    problem = je.Problem(Strains(ARRIVING), je.ODE(), {"seq": table}, start, {"seq": je.Multinomial(NEW)})
    scores = je.backtest(problem, 21, [index[3]], fit=lambda known: known).tree["scores"].to_dataset().to_dataframe()
    own = scores.query("forecaster == 'model' and stream == 'seq[a]'")
    sizes = totals[[4, 6]]
    # Four standard errors of the 5% quantile of 1,000 draws, and a count for rounding.
    assert (abs(own["low"] - stats.binom.ppf(0.05, sizes, 0.6)) < 0.27 * np.sqrt(0.24 * sizes) + 1).all()
