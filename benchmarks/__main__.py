"""jaxepi and its peers, in turn, on the same models, data and precision. Run nothing else meanwhile."""

import argparse
import platform
import statistics
import sys

import jax
import numpy as np

import jaxepi as je
from benchmarks.harness import compare, measure, peer_python, require_agreement


def pypomp_python():
    if sys.version_info < (3, 12):
        print("  pypomp needs Python 3.12 or later: make bench PYTHON=python3.13 VENV=.venv-newest")
        return None
    return peer_python("pypomp")


def london_filter(run, replicates):
    """London, 730 weeks: filters of 5,000 particles."""
    size = {"particles": 5000, "replicates": replicates}
    print(f"  jaxepi, {replicates} filters: {(ours := run('ours:london_filter', **size))}")
    for float64 in (True, False) if (python := pypomp_python()) else ():
        theirs = run("with_pypomp:london_filter", python=python, float64=float64, **size)
        compare(ours, theirs, f"pypomp in float{64 if float64 else 32}")
        # pypomp has its own copy of the data and its own smoothing of the births.
        require_agreement(np.mean(ours.answers), np.mean(theirs.answers), 15, "mean log-likelihood")


def london_if2(run, replicates):
    """London by IF2: two searches of two iterations, with 2,000 particles."""
    size = {"particles": 2000, "iterations": 2}
    print(f"  jaxepi: {(ours := run('ours:london_if2', **size))}")
    if python := pypomp_python():
        compare(ours, theirs := run("with_pypomp:london_if2", python=python, **size), "pypomp in float64")
        require_agreement(np.mean(ours.answers), np.mean(theirs.answers), 30, "perturbed log-likelihood")


def draws_per_second(timing):
    return statistics.median(
        answer["ess"] / seconds
        for answer, seconds in zip(timing.answers[-len(timing.warm) :], timing.warm, strict=True)
    )


def nuts(run, replicates):
    """The boarding school ODE: 4 chains of 1,000 + 1,000, at a tolerance of 1e-6."""
    ours = run("ours:boarding_school_nuts", tolerance=1e-6)
    print(f"  jaxepi: {ours}, {draws_per_second(ours):.0f} effective draws/s")
    in_bed = je.datasets.load("boarding_school_flu_1978")["in_bed"].tolist()
    theirs = run("with_numpyro:boarding_school_nuts", tolerance=1e-6, in_bed=in_bed)
    compare(ours, theirs, f"NumPyro, {draws_per_second(theirs):.0f} effective draws/s")
    require_agreement(
        ours.answers[0]["means"][0], theirs.answers[0]["means"][0], 6 * ours.answers[0]["errors"][0], "mean of beta"
    )


def niamey(run, replicates):
    """The Niamey fit with both profiles."""
    cases = je.datasets.load("niamey_measles_2003").query("community == 'A'")["cases"].tolist()
    print(f"  jaxepi: {(ours := run('ours:niamey', cases=cases))}")
    compare(ours, theirs := run("with_scipy:niamey", cases=cases), "SciPy")
    for mine, other in zip(ours.answers[0], theirs.answers[0], strict=True):
        require_agreement(mine, other, 1e-4, "an interval's end")


def gillespie(run, replicates):
    """10,000 SIR outbreaks among 1,000 people, recorded daily."""
    print(f"  jaxepi: {(ours := run('ours:gillespie', outbreaks=10_000))}")
    compare(
        ours, theirs := run("with_gillespy2:gillespie", python=peer_python("gillespy2"), outbreaks=10_000), "GillesPy2"
    )
    require_agreement(ours.answers[0], theirs.answers[0], 10, "mean final size")  # about five standard errors


def particle_mcmc(run, replicates):
    """PMMH and PGAS at their defaults, pilot and warm-up included."""
    for case in ("boarding school", "town", "London"):
        for method in ("pmmh", "pgas"):
            timing = run(
                "ours:particle_mcmc", method=method, case=case, **{} if case == "boarding school" else {"repeats": 0}
            )
            last = timing.answers[-1]
            print(
                f"  {case}, {method}: {timing}, {last['particles']} particles, R-hat {last['r_hat']:.3f}, {draws_per_second(timing):.3g} effective draws/s"
            )


CASES = {case.__name__: case for case in (london_filter, london_if2, nuts, niamey, gillespie, particle_mcmc)}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--cores", type=int, nargs="+", default=[2, 1])
    parser.add_argument("--repeats", type=int, default=3, help="warm runs of each contender")
    parser.add_argument("--replicates", type=int, default=8, help="filters in one London run")
    options = parser.parse_args()
    print(f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}, {platform.machine()}")
    for name in options.cases or CASES:
        for cores in options.cores:
            print(f"\n{CASES[name].__doc__} Cores: {cores}", flush=True)

            def run(contender, cores=cores, **settings):
                return measure(contender, **{"repeats": options.repeats, "cores": cores} | settings)

            CASES[name](run, options.replicates)


main()
