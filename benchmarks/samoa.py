"""Generalised profiling of the Samoa outbreak, beside CasADi with IPOPT: `python -m benchmarks.samoa PEER_PYTHON`."""

import json
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

import jaxepi as je
from jaxepi.infer.generalized import settings
from jaxepi.infer.generalized.start import starting_points
from jaxepi.infer.generalized.system import System
from jaxepi.study.build import build_problem
from jaxepi.study.schema import read_study_file

FOLDER = Path(__file__).parent.parent / "models" / "samoa"
FIT_ONLY = {"profile": [], "bootstrap": 0, "quantities": []}


def study():
    """The study's problem, and the authors' settings."""
    file = read_study_file(FOLDER / "study.toml")
    return build_problem(file, FOLDER), file.stages["forecast"].arguments


def timed(problem, arguments, repeats=1):
    """A fit, and the median of the seconds that it took."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        fit = je.generalized_profiling(problem, **arguments)
        seconds.append(time.perf_counter() - began)
    return fit, float(np.median(seconds))


def peer_task(problem, arguments):
    """The same basis and data for the peer, to be fitted from the paper's random start and from jaxepi's best."""
    system, theta = System.of(problem), np.array(list(problem.params.values()))
    window = settings.window(problem, arguments["until"], arguments["horizon"])
    penalty = settings.penalties(arguments["penalties"], problem, system, theta)
    criterion = settings.criterion_of(problem, system, window, 40, 200, arguments["max_state"], penalty)
    rows, splines, streams = criterion.rows, criterion.splines, {}
    for name, place in rows.places.items():
        used = rows.used[place]
        streams[problem.observe[name].projection.names[0]] = {
            "basis": splines.at(rows.times[name][used]).toarray().tolist(),
            "data": rows.values[place][used].tolist(),
        }
    starts = {
        "papers_start": [*np.random.default_rng(0).poisson(50_000, criterion.size).tolist(), *[1] * 6],
        "jaxepis_start": starting_points(criterion, theta, np.ones(9, bool), rows.used)[0].tolist(),
    }
    matrices = {name: getattr(splines, name).toarray().tolist() for name in ("values", "slopes")}
    return matrices | {"step": splines.steps[0], "streams": streams, "starts": starts}


def compare(peer_python):
    """Seconds and answers for three solves: jaxepi's whole call once compiled, and the peer's solves once built."""
    problem, arguments = study()
    _, first = timed(problem, arguments | FIT_ONLY)
    fit, seconds = timed(problem, arguments | FIT_ONLY, repeats=5)
    ours = {"first_seconds": first, "seconds": seconds, "objective": fit.objective, "params": list(fit.params.values())}
    script, task = Path(__file__).with_name("samoa_casadi.py"), json.dumps(peer_task(problem, arguments))
    output = subprocess.run([peer_python, script], input=task, capture_output=True, text=True, check=True).stdout
    return {"jaxepi": ours, "casadi": json.loads(output.splitlines()[-1])}


def whole_analysis():
    """Seconds for the fit, three profiles and 200 bootstrap draws, with whatever is not yet compiled."""
    problem, arguments = study()
    fit, seconds = timed(problem, arguments | {"profile": arguments["profile"][:3]})
    return {"seconds": seconds, "failed_draws": fit.facts["failed_draws"]}


def scaling():
    """Seconds and peak NumPy memory of the fit, with the paper's basis and with ten times as many."""
    problem, arguments = study()
    measured = {}
    for basis in (40, 400):
        larger = arguments | FIT_ONLY | {"basis": basis, "points": 5 * basis}
        timed(problem, larger | {"iterations": 3})
        fit, seconds = timed(problem, larger)
        tracemalloc.start()
        timed(problem, larger | {"iterations": 3})
        measured[basis] = {"seconds": seconds, "megabytes": tracemalloc.get_traced_memory()[1] / 1e6}
        measured[basis]["converged"] = fit.checks["converged"].passed
        tracemalloc.stop()
    return measured


if __name__ == "__main__":
    print(json.dumps({"fit": compare(sys.argv[1]), "analysis": whole_analysis(), "scaling": scaling()}, indent=2))
