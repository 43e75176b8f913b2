"""The Samoa analysis in CasADi with IPOPT, from the equations and settings of Wu et al. (2023)."""

import time

import casadi as ca
import numpy as np

STATES = ["S", "E", "I", "R", "H", "G", "D", "onset", "admission"]
GROUPS = [[0, 3, 7], [1, 2], [4], [5], [6], [8]]
GRID = np.linspace(0, 140, 200)
KNOTS = np.pad(GRID[199 * np.arange(38) // 37], 3, mode="edge")
HIGHEST = np.append(np.full(40 * len(STATES), 120_000), np.full(6, np.inf))
OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 5000}}


def basis(times, degree=3):
    """B-splines by the Cox-de Boor recursion."""
    times = np.minimum(times, GRID[-1] - 1e-10)[:, None]
    if degree == 0:
        return 1.0 * ((KNOTS[:-1] <= times) & (times < KNOTS[1:]))
    scaled = over_span(basis(times[:, 0], degree - 1), degree)
    return (times - KNOTS[: -degree - 1]) * scaled[:, :-1] + (KNOTS[degree + 1 :] - times) * scaled[:, 1:]


def over_span(lower, degree):
    spans = KNOTS[degree:] - KNOTS[:-degree]
    return lower / np.where(spans > 0, spans, np.inf)


def sparse(matrix):
    return ca.sparsify(ca.DM(matrix))


class Samoa:
    """The objective, with the weights and any bootstrap noise as its parameters."""

    def __init__(self, streams, noisy=False):
        coefficients, theta = ca.SX.sym("c", 40, len(STATES)), ca.SX.sym("theta", 6)
        beta, gamma, alpha, eta, delta, mu = ca.vertsplit(theta)
        s, e, i, r, h, g, d, cases, _ = ca.horzsplit(sparse(basis(GRID)) @ coefficients)
        living = s + e + i + r + h + g
        infection, onset, admission = beta * s * i / living, gamma * e, eta * i
        rates = [-infection, infection - onset, onset - alpha * i - admission, alpha * i, admission - (delta + mu) * h]
        rates += [delta * h, mu * h, onset, admission]
        slopes = sparse(-3 * np.diff(over_span(basis(GRID, 2), 3))) @ coefficients
        breaks = (slopes - ca.horzcat(*rates)) * GRID[1] ** 0.5
        terms = [
            sparse(basis(np.array(days))) @ coefficients[:, STATES.index(state)] - ca.DM(values)
            for state, (days, values) in streams.items()
        ] + [ca.vec(breaks[:, group]) for group in GROUPS]
        weights, self.unknowns = ca.SX.sym("weights", len(terms)), ca.vertcat(ca.vec(coefficients.T), theta)
        residuals = ca.vertcat(*(weights[index] * term for index, term in enumerate(terms)), 16 * beta, 16 * gamma)
        noise = ca.SX.sym("noise", residuals.numel() if noisy else 0)
        objective = ca.sumsqr(residuals + noise if noisy else residuals)
        self.program = {"x": self.unknowns, "p": ca.vertcat(weights, noise), "f": objective}
        self.solver, self.noises = ca.nlpsol("fit", "ipopt", self.program, OPTIONS), noise.numel()
        self.spread = ca.Function(
            "rms", [self.unknowns], [ca.vertcat(*(ca.norm_2(x) / x.numel() ** 0.5 for x in terms))]
        )
        self.quantities = [cases[-1], d[-1], beta / (alpha + eta) * s[0] / living[0]]

    def fit(self, start):
        """Three solves with two updates of the weights."""
        following = np.array([1.0] * 5 + [0.9] * len(GROUPS))
        for _ in range(3):
            solution = self.solver(x0=start, p=(weights := following), lbx=0, ubx=HIGHEST)
            start, estimated = solution["x"], 1 / self.spread(solution["x"]).full().ravel()
            following = np.append(np.maximum(estimated[:5], 0.1), np.minimum(estimated[5:], 3))
        return start.full().ravel(), weights, float(solution["f"])


def start_for(seed, start):
    """The given start, or the authors' random one."""
    return start or np.append(np.random.default_rng(seed).poisson(50_000, HIGHEST.size - 6), np.ones(6))


def samoa_fit(streams, start=None):
    samoa = Samoa(streams)  # building the derivatives is not timed

    def run(seed):
        best, _, objective = samoa.fit(start_for(seed, start))
        return {"objective": objective, "params": best[-6:].tolist()}

    return run


def samoa_analysis(streams, start, points, draws):
    """The seconds for the fit, and on average for one point of a profile and for one bootstrap draw."""
    samoa, noisy = Samoa(streams), Samoa(streams, noisy=True)
    held = [ca.nlpsol("profile", "ipopt", samoa.program | {"g": each}, OPTIONS) for each in samoa.quantities]
    values = ca.Function("quantities", [samoa.unknowns], samoa.quantities)

    def run(seed):
        marks = [time.perf_counter()]
        best, weights, objective = samoa.fit(start_for(seed, start))
        marks.append(time.perf_counter())
        for solver, centre, step in zip(held, values(best), (0.01, 0.02, 0.01), strict=True):
            here = best
            for target in float(centre) * (1 + step * np.arange(1, points + 1)):
                here = solver(x0=here, p=weights, lbx=0, ubx=HIGHEST, lbg=target, ubg=target)["x"]
        marks.append(time.perf_counter())
        converged = 0
        for noise in np.random.default_rng(seed).standard_normal((draws, noisy.noises)):
            noisy.solver(x0=best, p=np.append(weights, noise), lbx=0, ubx=HIGHEST)
            converged += noisy.solver.stats()["success"]
        seconds = np.diff([*marks, time.perf_counter()]) / [1, 3 * points, draws]
        return dict(zip(["fit", "point", "draw"], seconds, strict=True)) | {
            "objective": objective,
            "converged": converged,
        }

    return run
