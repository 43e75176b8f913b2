"""Many small fits: one batch against a process for each."""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import jaxepi as je
from benchmarks.harness import ROOT, pinned, plain_environment, require_agreement

JAXEPI = Path(sys.executable).with_name("jaxepi")


def small_fits(run, replicates, fits=1000, singles=4):
    """1,000 schools' SIR fits from one file: `jaxepi batch` against `jaxepi run` for each."""
    cores = run.keywords["cores"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        environment = plain_environment(XDG_CACHE_HOME=scratch)

        def start(*arguments):
            return subprocess.Popen([*pinned(cores), JAXEPI, *arguments], env=environment, stdout=subprocess.DEVNULL)

        def alone(school):
            if start("run", folder / str(school)).wait():
                raise SystemExit("A single fit failed.")

        data = _schools(fits)
        _write_study(folder / "all", data, '[batch]\nby = "school"\n')
        for school in range(singles + 1):
            _write_study(folder / str(school), data[data["school"] == school])

        began, process, memory = time.perf_counter(), start("batch", folder / "all"), {}
        journal = folder / "all" / "results" / ".jaxepi" / "journal"
        while process.poll() is None:
            if journal.exists() and (done := journal.read_bytes().count(b"\n")) < fits:
                memory[done] = _gigabytes(process.pid)
            time.sleep(0.5)
        together = time.perf_counter() - began
        if process.returncode:
            raise SystemExit("The batch failed.")

        alone(singles)  # not timed, so that the single runs find all their compiled code kept
        began = time.perf_counter()
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(alone, range(singles)))
        apart = (time.perf_counter() - began) / singles * fits

        print(f"  one batch of {fits:,} fits, compilation included: {together:.1f} s")
        print(f"  a process for each, {cores} at a time, scaled from {singles} runs: {apart:,.0f} s")
        print(f"    the batch is {apart / together:.1f}× as fast")
        marks = dict.fromkeys(min(memory, key=lambda done: abs(done - share * fits)) for share in (0.1, 0.5, 1))
        print("    memory of all its processes: " + ", ".join(f"{memory[n]:.3f} GB after {n}" for n in marks))
        ours = pd.read_csv(folder / "all" / "results" / "batch.csv")["loglik"][0]
        require_agreement(ours, je.load(folder / "0" / "results" / "fit.nc").loglik, 1e-9, "the first log-likelihood")


def _schools(count):
    """The boarding school's outbreak, with fresh noise for each school."""
    flu = je.datasets.load("boarding_school_flu_1978")[["day", "in_bed"]]
    table = pd.DataFrame({"school": range(count)}).merge(flu, how="cross")
    return table.assign(in_bed=np.random.default_rng(0).poisson(table["in_bed"]))


def _write_study(folder, data, more=""):
    study = (ROOT / "models" / "boarding_school" / "study.toml").read_text().partition("[stages")[0]
    folder.mkdir()
    data.to_csv(folder / "flu.csv", index=False)
    study = study.replace('dataset = "boarding_school_flu_1978"', 'file = "flu.csv"')
    (folder / "study.toml").write_text(f'{study}[stages.fit]\nmethod = "mle"\n{more}')


def _gigabytes(pid):
    try:
        process = psutil.Process(pid)
        return sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]) / 1e9
    except psutil.NoSuchProcess:
        return np.nan
