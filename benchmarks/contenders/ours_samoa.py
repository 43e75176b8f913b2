"""jaxepi on the Samoa study."""

import tomllib
import tracemalloc

import numpy as np

import jaxepi as je
from benchmarks.harness import ROOT
from jaxepi.infer.generalized import settings
from jaxepi.infer.generalized.start import starting_points
from jaxepi.infer.generalized.system import System
from jaxepi.study.stages import load_study

STUDY = tomllib.loads((ROOT / "models" / "samoa" / "study.toml").read_text())
AUTHORS = {key: value for key, value in STUDY["stages"]["forecast"].items() if key != "method"}
FIT_ONLY = AUTHORS | {"profile": [], "bootstrap": 0, "quantities": []}


def problem():
    return load_study(ROOT / "models" / "samoa").stages["forecast"].problem


def peer_task():
    """The data by state, and the start that jaxepi's own search finds, which the peer gets for nothing."""
    samoa = problem()
    system, theta = System.of(samoa), np.array(list(samoa.params.values()))
    window = settings.window(samoa, AUTHORS["until"], AUTHORS["horizon"])
    penalty = settings.penalties(AUTHORS["penalties"], samoa, system, theta)
    criterion = settings.criterion_of(samoa, system, window, 40, 200, AUTHORS["max_state"], penalty)
    streams = {}
    for name, (days, values, *_) in samoa.schedules.items():
        used = ~np.isnan(values) & (days <= window[1])
        streams[samoa.observe[name].projection.names[0]] = days[used].tolist(), values[used].tolist()
    start = starting_points(criterion, theta, np.ones(9, bool), criterion.rows.used)[0]
    return lambda seed: [streams, start.tolist()]


def samoa_fit():
    samoa = problem()

    def run(seed):
        fit = je.generalized_profiling(samoa, **FIT_ONLY)
        return {"objective": fit.objective, "params": list(fit.params.values())}

    return run


def samoa_analysis():
    samoa = problem()

    def run(seed):
        fit = je.generalized_profiling(samoa, **AUTHORS | {"profile": AUTHORS["profile"][:3]}, seed=seed)
        points = sum(fit.tree[f"profile_{number}"].sizes["point"] - 2 for number in range(3))
        return {"objective": fit.objective, "converged": len(fit.draws), "points": points}

    return run


def samoa_scaled(basis):
    """The fit with more splines. The first run also notes the most memory that NumPy held."""
    samoa, arguments = problem(), FIT_ONLY | {"basis": basis, "points": 5 * basis}
    je.generalized_profiling(samoa, **arguments)

    def run(seed):
        if not seed:
            tracemalloc.start()
        fit = je.generalized_profiling(samoa, **arguments)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        steps = int(np.sum(fit.tree["rounds"]["steps"]))
        return {"megabytes": megabytes, "steps": steps, "converged": fit.checks["converged"].passed}

    return run
