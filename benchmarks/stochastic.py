"""Stochastic models at real size: the guided filter, `mle` and `pmmh`."""

import statistics

import numpy as np

from benchmarks.filters import pypomp_runner


def _cost(timing, label):
    """Seconds times variance, for one filter. A filter with k times the particles has about 1 / k of the variance."""
    logliks = np.ravel(timing.answers)
    seconds = statistics.median(timing.warm) / len(timing.answers[0])
    if not np.isfinite(logliks).all():  # a filter lost its particles, so take the spread of the likelihood itself
        likelihoods = np.exp(logliks - logliks.max())
        variance = np.log1p(likelihoods.var(ddof=1) / likelihoods.mean() ** 2)
    else:
        variance = logliks.var(ddof=1)
    print(f"  {label}: {timing}; {seconds:.3g} s a filter, mean {logliks.mean():.1f}, sd {np.sqrt(variance):.2f}")
    return seconds * variance


def london_guided(run, replicates):
    """London: the time for a log-likelihood of equal spread."""
    ours = _cost(run("ours:london_filter", particles=128, replicates=4 * replicates, guided=None), "jaxepi, 128")
    for float64 in (True, False) if (run_pypomp := pypomp_runner(run)) else ():
        timing = run_pypomp("with_pypomp:london_filter", float64=float64, particles=2500, replicates=2 * replicates)
        print(
            f"    jaxepi needs 1/{_cost(timing, f'pypomp in float{64 if float64 else 32}, 2,500') / ours:.0f} of that"
        )


def guide_by_default(run, replicates):
    """The zoo's stochastic studies: seconds times variance, by default and with no guide."""
    for study in ("boarding school", "Eyam", "Consett", "Hastings", "Halesworth"):
        default, plain = (
            _cost(run("ours:study_filter", study=study, guided=guided), f"{study}, guided={guided}")
            for guided in (None, False)
        )
        print(f"    the default costs {default / plain:.2f} of the plain filter")


def london_mle(run, replicates):
    """London's 13 parameters by `mle`, from five starts that are 20% off, each in a new process."""
    for start in range(5):
        timing = run("ours:london_mle", start=start, repeats=0)
        print("  {:.0f} s: log-likelihood {:.1f} (SE {:.1f})".format(timing.first, *timing.answers[0]), flush=True)


def _once(run, contender):
    timing = run(contender, repeats=0)
    print(f"  {timing.first:.0f} s, {timing.memory:.2f} GB\n{timing.answers[0]}")


def london_posterior(run, replicates):
    """London's posterior by `pmmh`."""
    _once(run, "ours:london_posterior")


def drifting_posterior(run, replicates):
    """The posterior of an SIR model with a drifting rate and a random start, by `pmmh`."""
    _once(run, "ours:drifting_posterior")


def dacca_mle(run, replicates):
    """Dacca's 18 parameters by `mle`, from 20% off."""
    _once(run, "ours:dacca_mle")


def coupled_towns(run, replicates):
    """Two block filters of 1,000 particles over two years, for more and more coupled towns."""
    for towns in (5, 10, 20):
        print(f"  {towns} towns: {run('ours:coupled_filter', towns=towns)}", flush=True)
