"""Particles on a graphics card, beside pypomp if it is installed. The cases' time limits add up to under ten minutes.

`--scale 0.01` shrinks the swarms and the batch, to rehearse on a CPU. `--patience 3` triples each limit.
"""

import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import ROOT, compare, plain_environment


def _attempt(label, run, contender, limit, **settings):
    """A contender's timing, or None with the cause printed, so that one failure costs no other case."""
    try:
        return run(contender, limit=limit, **settings)
    except subprocess.TimeoutExpired as error:
        print(f"  {label}: not finished in {error.timeout:.0f} s", flush=True)
    except SystemExit as error:
        print(f"  {label}: {str(error)[-600:]}", flush=True)
    return None


def gpu_if2(run, scale):
    """One pass of IF2 from 100 starts of 5,000 particles, on London and on Dacca."""
    size = {"starts": max(round(100 * scale), 2), "particles": max(round(5000 * scale), 64), "iterations": 1}
    for study in ("london", "dacca"):
        if ours := _attempt(study, run, f"ours:{study}_if2", 40, repeats=1, **size):
            print(f"  {study}, jaxepi: {ours}; mean log-likelihood {statistics.mean(ours.answers[-1]):.0f}", flush=True)
        for float64 in (True, False) if importlib.util.find_spec("pypomp") else ():
            label = f"pypomp in float{64 if float64 else 32}"
            if theirs := _attempt(label, run, f"with_pypomp:{study}_if2", 30, repeats=1, float64=float64, **size):
                compare(ours, theirs, label) if ours else print(f"  {label}: {theirs}")
                print(f"    its mean log-likelihood is {statistics.mean(theirs.answers[-1]):.0f}", flush=True)


def gpu_mle(run, scale):
    """`mle` from 20% off: London to −3,802 in 45 s, and the twenty towns to −40,279 in 180 s."""
    for label, contender, limit in [("London", "ours:london_mle", 50), ("twenty towns", "ours:towns_mle", 185)]:
        if timing := _attempt(label, run, contender, limit, repeats=0, start=0):
            print("  {}: {:.0f} s, log-likelihood {:.1f} (SE {:.1f})".format(label, timing.first, *timing.answers[0]))


def _command(run, limit, *words, **variables):
    """The seconds that a jaxepi command takes and what it prints; None if it fails or runs out of time."""
    command = [sys.executable, "-c", "from jaxepi.cli import main; main()", *map(str, words)]
    began = time.perf_counter()
    try:
        options = {"cwd": ROOT, "env": plain_environment(**variables), "timeout": limit * run.keywords["patience"]}
        printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as error:
        print(f"  jaxepi {words[0]}: {str(error).rpartition(']')[2].lstrip(chr(39))}", flush=True)
        return None
    return time.perf_counter() - began, printed


def gpu_batch(run, scale):
    """A study's batch of 64 stochastic fits, which should take no more than four times as long as one."""
    study = (ROOT / "models" / "boarding_school" / "study.toml").read_text().partition("[stages")[0]
    for fits, limit in [(1, 25), (max(round(64 * scale), 2), 55)]:
        with tempfile.TemporaryDirectory() as scratch:
            stage = f'[stages.fit]\nmethod = "mle"\nprocess = "ChainBinomial(dt=0.25)"\n\n[batch]\nseeds = {fits}\n'
            Path(scratch, "study.toml").write_text(study + stage)
            if found := _command(run, limit, "batch", scratch, XDG_CACHE_HOME=scratch):
                print(f"  {fits} fits: {found[0]:.1f} s", flush=True)


def gpu_defaults(run, scale):
    """`jaxepi bench` with the card and without it. No case should be slower with it."""
    for variables in ({}, {"JAX_PLATFORMS": "cpu"}):
        if found := _command(run, 40, "bench", "mle", "nuts", "filter", "if2", "gillespie", **variables):
            print(found[1], flush=True)


CASES = {case.__name__: case for case in (gpu_if2, gpu_mle, gpu_batch, gpu_defaults)}
