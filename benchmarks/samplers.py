"""Effective draws per second. All are counted alike: ArviZ's bulk estimate, for the worst parameter."""

import statistics

import numpy as np
from arviz_stats.base import array_stats

import jaxepi as je
from benchmarks import problems
from benchmarks.filters import pypomp_runner
from benchmarks.harness import compare, peer_python, require_agreement

TOLERANCE = 1e-6
IN_BED = je.datasets.load("boarding_school_flu_1978")["in_bed"].tolist()


def _rates(timing):
    """Each warm run's effective draws per second, warm-up included."""
    runs = zip(timing.answers[-len(timing.warm) :], timing.warm, strict=True)
    return [min(array_stats.ess(np.array(each), method="bulk") for each in draws) / seconds for draws, seconds in runs]


def _described(timing):
    r_hat = max(array_stats.rhat(np.array(each)) for each in timing.answers[-1])
    return f"{statistics.median(_rates(timing)):.3g} effective draws/s, R-hat {r_hat:.3f}"


def _beside(ours, theirs, label):
    compare(ours, theirs, f"{label}, {_described(theirs)}")
    mine, other = _rates(ours), _rates(theirs)
    ratio = statistics.median(mine) / statistics.median(other)
    print(f"    in effective draws/s, {ratio:.2f}× ({min(mine) / max(other):.2f} to {max(mine) / min(other):.2f})")
    first = np.array(ours.answers[0][0]), np.array(theirs.answers[0][0])
    error = np.hypot(*(array_stats.mcse(each, method="mean") for each in first))
    require_agreement(first[0].mean(), first[1].mean(), 4 * error, "mean of the first parameter")


def _against_stan(run, case, draws, **data):
    ours = run("ours:nuts", case=case, tolerance=TOLERANCE, draws=draws)
    print(f"  jaxepi, {_described(ours)}: {ours}")
    logs = np.log(ours.answers[0]).reshape(3, -1)
    metric = {"centre": logs.mean(1).tolist(), "root": np.linalg.cholesky(np.cov(logs)).tolist()}
    settings = {"case": case, "draws": draws, "tolerance": TOLERANCE} | metric | data
    python = peer_python("pystan", "3.11")  # its compiled models do not load in Python 3.13
    _beside(ours, run("with_stan:nuts", python=python, **settings), "Stan")
    return ours


def nuts(run, replicates):
    """The boarding school ODE by NUTS: 4 chains of 1,000 + 1,000."""
    ours = _against_stan(run, "boarding school", 1000, days=list(range(1, 15)), counts=IN_BED)
    _beside(ours, run("with_numpyro:boarding_school_nuts", tolerance=TOLERANCE, in_bed=IN_BED, repeats=1), "NumPyro")


def nuts_by_age(run, replicates):
    """SEIR with 15 ages and 15 streams by NUTS: 4 chains of 150 + 150."""
    problem = problems.fifteen_ages(je.ODE())
    people = problem.model.population
    _against_stan(
        run,
        "ages",
        150,
        days=problem.data["cases"].index.tolist(),
        counts=problem.data["cases"].to_numpy().tolist(),
        mixing=(je.contact_matrix(problem.model.contacts, people) / people).tolist(),
        start=np.concatenate([people - 20, 0 * people, 0 * people + 20]).tolist(),
    )


def particle_mcmc(run, replicates):
    """The boarding school chain binomial by PMMH: 4 chains of 500 + 2,000, with 64 particles."""
    ours = run("ours:boarding_school_pmmh")
    print(f"  jaxepi, {_described(ours)}: {ours}")
    if run_pypomp := pypomp_runner(run):
        sizes = {"particles": 64, "warmup": 500, "draws": 2000}
        _beside(ours, run_pypomp("with_pypomp:boarding_school_pmcmc", in_bed=IN_BED, **sizes), "pypomp")
