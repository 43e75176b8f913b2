"""The Samoa fit in CasADi with IPOPT, from the equations of Wu et al. (2023). It runs in the peer's own Python.

It reads the problem as JSON on standard input, and writes its times and estimates as the last line of output.
"""

import json
import sys
import time

import casadi as ca
import numpy as np

STATES = ["S", "E", "I", "R", "H", "G", "D", "onset", "admission"]
GROUPS = [[0, 3, 7], [1, 2], [4], [5], [6], [8]]


def main(task):
    began = time.perf_counter()
    values, slopes = (ca.sparsify(ca.DM(task[name])) for name in ("values", "slopes"))
    coefficients, theta = ca.SX.sym("c", values.shape[1], len(STATES)), ca.SX.sym("theta", 6)
    beta, gamma, alpha, eta, delta, mu = ca.vertsplit(theta)
    path = values @ coefficients
    s, e, i, r, h, g = ca.horzsplit(path)[:6]
    infection = beta * s * i / (s + e + i + r + h + g)
    rates = ca.horzcat(
        -infection,
        infection - gamma * e,
        gamma * e - (alpha + eta) * i,
        alpha * i,
        eta * i - (delta + mu) * h,
        delta * h,
        mu * h,
        gamma * e,
        eta * i,
    )
    breaks = (slopes @ coefficients - rates) * task["step"] ** 0.5
    misses = [
        ca.sparsify(ca.DM(stream["basis"])) @ coefficients[:, STATES.index(state)] - ca.DM(stream["data"])
        for state, stream in task["streams"].items()
    ]
    terms = misses + [breaks[:, group] for group in GROUPS]
    squares, weights = ca.vertcat(*map(ca.sumsqr, terms)), ca.SX.sym("weights", len(terms))
    unknowns = ca.vertcat(ca.vec(coefficients.T), theta)
    objective = ca.dot(weights**2, squares) + (16 * beta) ** 2 + (16 * gamma) ** 2
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 5000}}
    solver = ca.nlpsol("fit", "ipopt", {"x": unknowns, "p": weights, "f": objective}, options)
    mean_squares = ca.Function("mean_squares", [unknowns], [squares / ca.DM([term.numel() for term in terms])])
    answer = {"build_seconds": time.perf_counter() - began}

    highest, streams = np.append(np.full(coefficients.numel(), 120_000), np.full(6, np.inf)), len(misses)
    for name, start in task["starts"].items():
        began, current, iterations = time.perf_counter(), np.array([1.0] * streams + [0.9] * len(GROUPS)), []
        for _ in range(3):
            solution = solver(x0=start, p=current, lbx=0, ubx=highest)
            start, estimated = solution["x"], mean_squares(solution["x"]).full().ravel() ** -0.5
            current = np.append(np.maximum(estimated[:streams], 0.1), np.minimum(estimated[streams:], 3))
            iterations.append(solver.stats()["iter_count"])
        answer[name] = {
            "seconds": time.perf_counter() - began,
            "iterations": iterations,
            "converged": solver.stats()["success"],
            "objective": float(solution["f"]),
            "params": start.full().ravel()[-6:].tolist(),
        }
    print(json.dumps(answer))


if __name__ == "__main__":
    main(json.load(sys.stdin))
