"""SIR outbreaks by GillesPy2's C++ solver, which needs a compiler."""

import os
import sys
from pathlib import Path

import gillespy2
import numpy as np


def gillespie(outbreaks):
    os.environ["PATH"] = (
        f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # it builds with its own scons
    )
    model = gillespy2.Model()
    model.add_species(
        [gillespy2.Species(name, size, mode="discrete") for name, size in {"S": 995, "I": 5, "R": 0}.items()]
    )
    model.add_parameter([gillespy2.Parameter("contact", 0.5 / 1000), gillespy2.Parameter("recover", 0.25)])
    model.add_reaction(gillespy2.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="contact"))
    model.add_reaction(gillespy2.Reaction("recovery", {"I": 1}, {"R": 1}, rate="recover"))
    model.timespan(np.arange(101))
    solver = gillespy2.SSACSolver(model=model)
    return lambda seed: float(
        np.mean([each["R"][-1] for each in model.run(solver=solver, number_of_trajectories=outbreaks, seed=seed + 1)])
    )
