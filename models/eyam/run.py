"""Set each process's filter beside the exact likelihood of the Eyam plague: `python -m models.eyam.run`."""

import itertools
from pathlib import Path

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import expm_multiply

import jaxepi as je
from jaxepi.study.stages import load_study

PROBLEM = load_study(Path(__file__).parent).stages["filter"].problem


def exact_loglik(beta, gamma):
    """Solve the master equation between counts, on the numbers of infections and removals since the last one."""
    total = 0.0
    for (start, s0, i0), (end, s1, i1) in itertools.pairwise(PROBLEM.data[["susceptible", "infectious"]].itertuples()):
        infected, removed = np.indices(shape := (int(s0 - s1) + 1, int(s0 + i0 - s1 - i1) + 1)).reshape(2, -1)
        ill = np.maximum(i0 + infected - removed, 0)
        infection, removal = beta * (s0 - infected) * ill / 261, gamma * ill
        moves = [-infection - removal, (removal * (removed < shape[1] - 1))[:-1], infection[: -shape[1]]]
        generator = sparse.diags_array(moves, offsets=[0, -1, -shape[1]], format="csr")
        total += np.log(expm_multiply(generator * (end - start), np.eye(1, ill.size)[0])[-1])
    return total


if __name__ == "__main__":
    best = optimize.minimize(lambda rates: -exact_loglik(*rates), [5, 3], method="Nelder-Mead")
    print(f"Exact: beta {best.x[0] / 261:.7f}, gamma {best.x[1]:.5f}, log-likelihood {-best.fun:.5f}")
    print(f"At Raggett's estimates: {exact_loglik(0.0212 * 261, 3.39):.5f}")
    stepped = [kind(dt) for kind in (je.ChainBinomial, je.TauLeap) for dt in (0.25, 0.1, 0.01)]
    for process in (je.Gillespie(), *stepped):
        filtered = je.particle_filter(PROBLEM.replace(process=process), particles=50_000, replicates=8)
        print(type(process).__name__, getattr(process, "dt", ""), filtered.headline)
