"""Timing a contender in a process of its own, and installing each peer in an environment of its own."""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PEERS = Path(os.environ.get("JAXEPI_PEERS", ROOT / ".venv-peers"))
RUNNING = f"{sys.version_info.major}.{sys.version_info.minor}"


class Timing(NamedTuple):
    """Seconds for the first run, compilation included, and for each later one; the answers; peak memory in GB."""

    first: float
    warm: list[float]
    answers: list
    memory: float

    def __str__(self):
        spread = f"{min(self.warm):.3g} to {max(self.warm):.3g}"
        return f"first {self.first:.3g} s, warm {statistics.median(self.warm):.3g} s ({spread}), {self.memory:.2f} GB"


def peer_python(package, version=RUNNING):
    """The Python of an environment that holds `package`, made on first use from a Python of this version."""
    folder = PEERS / f"{package}-{version}"
    if not (folder / "installed").exists():
        subprocess.run([sys.executable if version == RUNNING else f"python{version}", "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", package, "setuptools<80"], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


def pinned(cores):
    """The start of a command that runs on the first `cores` cores."""
    return ["taskset", "--cpu-list", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]


def plain_environment(**variables):
    """This environment without its JAX settings, such as a compilation cache, and with `variables`."""
    return {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | variables


def measure(
    contender, repeats, cores, python=sys.executable, device_per_core=False, limit=None, patience=1, **settings
):
    """Time `benchmarks.contenders.<contender>`, written "module:function", on the first `cores` cores.

    It is stopped after `limit` × `patience` seconds.
    """
    finished = subprocess.run(
        [*pinned(cores), python, "-m", "benchmarks.contenders", contender, str(repeats), json.dumps(settings)],
        cwd=ROOT,
        env=plain_environment(JAX_NUM_CPU_DEVICES=str(cores)) if device_per_core else plain_environment(),
        capture_output=True,  # Stan's progress would bury the results.
        text=True,
        check=False,
        timeout=limit and limit * patience,
    )
    if finished.returncode:
        raise SystemExit(f"{contender} failed with status {finished.returncode}:\n{finished.stderr}")
    return Timing(**json.loads(finished.stdout.splitlines()[-1]))


def compare(ours, theirs, label):
    """Print a peer's times, and how many times faster jaxepi is when warm and on the first run."""
    ratio = statistics.median(theirs.warm) / statistics.median(ours.warm)
    low, high = min(theirs.warm) / max(ours.warm), max(theirs.warm) / min(ours.warm)
    print(f"  {label}: {theirs}")
    print(f"    jaxepi is {ratio:.2f}× as fast ({low:.2f} to {high:.2f}); first run {theirs.first / ours.first:.2f}×")


def require_agreement(ours, theirs, tolerance, what):
    """A speed means nothing unless both found the same answer."""
    print(f"    {what}: {ours:.6g} against {theirs:.6g}")
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"The answers differ by more than {tolerance:.2g}.")
