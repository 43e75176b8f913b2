"""A stored result takes back only the problem that it came from."""

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.results.records.provenance import provenance
from tests.examples import IN_BED, boarding_school, boarding_school_poisson

SIR = {"beta": 1.5, "gamma": 0.5, "population": 763}
COUNTS = {"in_bed": je.Poisson(je.Incidence("infection", window="previous"))}
DATED = IN_BED.set_axis(pd.date_range("1978-01-22", periods=14))
GAP = IN_BED.drop(5)


def sir(**changes):
    return boarding_school_poisson(model=je.zoo.SIR(**SIR | changes))


def own(scale=1.0, comment=""):
    cell = f"""
class Mine(je.zoo.SIR):  # {comment}
    def flows(self, t, x):
        return {{"infection": je.Flow("S", "I", self.beta * x["I"] / 763), "recovery": je.Flow("I", "R", {scale})}}
"""
    exec(cell, namespace := {"je": je, "__name__": "__main__"})
    return boarding_school_poisson(model=namespace["Mine"](**SIR), estimate=["beta"])


def covariate(last):
    return boarding_school_poisson(
        model=je.zoo.SIR(**SIR | {"gamma": je.Covariate([0, 20], [0.5, last])}), estimate=["beta"]
    )


def panel(population):
    return je.Panel({"a": sir(), "b": sir(population=population)})


@pytest.fixture
def reload(tmp_path):
    """Store an empty result of one problem, and load it with another."""

    def reload(then, now, groups=None):
        je.Fit(groups or {}, provenance(then, "mle", 0), problem=then).save(tmp_path / "fit.nc")
        je.load(tmp_path / "fit.nc").save(tmp_path / "copy.nc")  # a copy keeps the record
        return je.load(tmp_path / "copy.nc", problem=now)

    return reload


@pytest.mark.parametrize(
    ("build", "then", "now", "named"),
    [
        (lambda n: sir(population=n), 763, 76300, "`population`: 763 then, and 76300 now"),
        (lambda t0: sir().replace(t0=t0), 0, -10, "`t0`"),
        (lambda t0: sir().replace(data=DATED, t0=t0), "1978-01-21", "1978-01-20", "`t0`"),
        (lambda unit: sir().replace(data=DATED, t0="1978-01-21", time_unit=unit), "day", "week", "`time_unit`"),
        (
            lambda name: sir().replace(observe={"in_bed": je.Poisson(je.Prevalence(name))}),
            "I",
            "R",
            "in_bed.projection",
        ),
        (lambda p: sir().replace(observe={"in_bed": je.Poisson(je.Prevalence("I"), p)}), 1, 0.5, "in_bed.reporting"),
        (lambda data: sir().replace(data=data, observe=COUNTS), GAP, GAP.reindex(IN_BED.index), "windows"),
        (covariate, 0.5, 0.5001, "gamma"),
        (own, 0.5, 0.4, "code of the model gives for recovery"),
        (panel, 763, 800, "`population` in b"),
    ],
)
def test_another_problem_is_refused_with_what_differs(reload, build, then, now, named):
    assert reload(build(then), build(then)).problem
    with pytest.raises(je.InputError, match=named):
        reload(build(then), build(now))


def test_starting_values_spellings_and_comments_do_not_count(reload):
    assert reload(sir(), sir(beta=2.0, population=np.float64(763)).with_params({"gamma": 0.3})).problem
    assert reload(own(), own(comment="as before").with_params({"beta": 3.0})).problem
    dated = sir().replace(data=DATED, t0="1978-01-21")
    assert reload(dated, dated.replace(t0=pd.Timestamp("1978-01-21"))).problem


def test_another_tolerance_is_warned_of_and_another_step_or_prior_refused(reload):
    with pytest.raises(je.InputError, match=r"process\.dt"):
        reload(sir().replace(process=je.ChainBinomial(dt=1)), sir().replace(process=je.ChainBinomial(dt=0.5)))
    with pytest.warns(je.JaxepiWarning, match="process.rtol"):
        reload(sir(), sir().replace(process=je.ODE(rtol=1e-3)))
    wide = boarding_school(estimate={"beta": dist.LogNormal(0, 2)})
    narrow = boarding_school(estimate={"beta": dist.LogNormal(0, 1)})
    with pytest.raises(je.InputError, match=r"prior\.beta"):
        reload(wide, narrow, {"posterior": IN_BED.to_xarray()})


@pytest.mark.parametrize("places", [False, True])
def test_a_filter_comes_back_with_the_values_that_it_ran_at(tmp_path, places):
    problem = boarding_school(process=je.ChainBinomial(0.25))
    problem = je.Panel({"a": problem, "b": problem}, shared=["beta"]) if places else problem
    je.particle_filter(problem, replicates=2, params={"beta": 1.9}).save(tmp_path / "filter.nc")
    assert je.load(tmp_path / "filter.nc", problem=problem).problem.params["beta"] == 1.9


def test_a_fit_stored_without_a_record_is_checked_by_its_likelihood(tmp_path):
    je.mle(sir()).save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        del file.attrs["origin"]
    assert je.load(path, problem=sir()).problem
    with pytest.warns(je.JaxepiWarning, match="log-likelihood"):
        je.load(path, problem=sir(population=800))
