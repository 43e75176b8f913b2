"""From particle Markov chains to a Posterior."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxepi.aliases import Facts, PyTree
from jaxepi.engine.draws import for_each_draw, posterior_of
from jaxepi.engine.objective import constrain
from jaxepi.engine.outliers import fit_checks, spread_draws
from jaxepi.engine.particles.history import Path
from jaxepi.engine.particles.marginal import Current, MoveInfo, Target
from jaxepi.engine.particles.pilot import Pilot, require_started
from jaxepi.problem.panel import Panel
from jaxepi.problem.problem import Problem
from jaxepi.problem.state_space import Seen
from jaxepi.random.keys import key_from
from jaxepi.random.seeds import Seed, fold
from jaxepi.results import layout
from jaxepi.results.checks import Check
from jaxepi.results.posteriors.posterior import Posterior, convergence_checks
from jaxepi.runtime import compiled


def draw_record(current: Current, moves: MoveInfo) -> dict[str, PyTree]:
    """What every particle chain keeps of a draw. `moves` has an element for each marginal move."""
    compartments, counts, seen = current.sweep.path
    return {
        "position": current.position,
        "log_likelihood_estimate": current.sweep.log_likelihood,
        "moves": moves,
        "seen": seen,
        "path": {
            "compartments": compartments,
            "counts": {name: each for name, each in counts.items() if "/" not in name},
            "ess": current.sweep.ess,
        },
    }


@compiled
def _predict(target: Target, seed: Seed, numbers: Array, positions: Array, seen: PyTree) -> PyTree:
    def one(number: Array, position: Array, seen: PyTree) -> PyTree:
        space = target.at(position)
        return {
            "log_likelihood": space.pointwise_log_likelihood(seen),
            "posterior_predictive": space.draw_data(seen, key_from(fold(seed, number))),
        }

    return jax.vmap(one)(numbers, positions, seen)


def predictions(
    problem: Problem | Panel, positions: np.ndarray, seen: Seen, seed: Seed
) -> dict[str, dict[str, np.ndarray]]:
    """Each draw's log density of each datum, and its new data."""
    return for_each_draw(_predict.bind(Target(problem.space, problem.prior, 1), seed), positions, seen)  # type: ignore[arg-type]


def particle_posterior(
    problem: Problem,
    records: Mapping[str, PyTree],
    ends: np.ndarray,
    pilot: Pilot,
    seed: Seed,
    facts: Facts,
    statistics: Mapping[str, np.ndarray],
    by_time: Mapping[str, np.ndarray],
    checks: Iterable[Check],
) -> Posterior:
    """Label a run. `ends` picks the problem's rows from the sampler's; `by_time` has a row for each chain."""
    require_started(records["log_likelihood_estimate"])
    path = Path(records["path"]["compartments"], records["path"]["counts"], records["seen"])
    compartments, seen = jax.tree.map(lambda each: each[:, :, ends], (path.compartments, path.seen))
    counts = {name: np.add.reduceat(each, np.append(0, ends[:-1] + 1), axis=2) for name, each in path.counts.items()}
    predicted = predictions(problem, records["position"], seen, seed)
    params = constrain(problem.prior.transform, records["position"])

    observed = layout.stream_rows(problem)
    by_time = {name: each[:, ends] for name, each in {"ess": records["path"]["ess"].mean(1), **by_time}.items()}
    particle_stats = layout.by_time(problem, by_time, {"chain": np.arange(len(records["position"]))}).isel(
        time=observed
    )
    moves = records["moves"]
    statistics = {"log_likelihood_estimate": records["log_likelihood_estimate"], **statistics}
    if "direct" in records:
        statistics["screened"] = ~records["direct"]
    if moves.accepted.size:
        statistics["accepted"] = moves.accepted.mean(-1)
    facts = {**facts, "particles": pilot.particles, "loglik_variance": pilot.variance, "guide_strength": pilot.strength}
    return posterior_of(
        problem,
        records["position"],
        statistics,
        predicted,
        compartments | counts,
        facts,
        [*checks, fault_check(moves), *fit_checks(problem, spread_draws(params, seen), fold(seed, 2**31))],
        particle_stats=particle_stats,
    )


def has_converged(records: Mapping[str, PyTree]) -> bool:
    """Whether longer chains are of no use: they pass the checks that length can mend, or one has never started."""
    draws = xr.Dataset({"position": (("chain", "draw", "coordinate"), records["position"])})
    if not np.isfinite(records["log_likelihood_estimate"][:, -1]).all():
        return True
    accepted = records["moves"].accepted
    by_walker = np.moveaxis(accepted, 1, -1).reshape(-1, accepted.shape[1])
    return all(check.passed for check in [*convergence_checks(draws), _sticking(by_walker)])


def fault_check(moves: MoveInfo) -> Check:
    """Whether few proposals met a fault."""
    return Check(
        "valid_proposals",
        bool(moves.faulted.sum() <= 0.01 * moves.faulted.size),
        f"{moves.faulted.sum()} of {moves.faulted.size} proposals met a negative rate, an impossible start or "
        "an event limit.",
        "Such paths count as impossible, so narrow the priors or mend the model.",
    )


def chain_checks(accepted: np.ndarray, particles: int, variance: float) -> list[Check]:
    """Whether marginal moves kept moving, given a row of acceptances for each chain, on filters of little noise."""
    return [
        _sticking(accepted),
        Check(
            "likelihood_noise",
            variance <= 3,
            f"With {particles} particles the log-likelihood's variance is {variance:.2g} (limit 3).",
            "Use more `particles`, or allow more noise in the model.",
        ),
    ]


def _sticking(accepted: np.ndarray) -> Check:
    longest = max(int(np.diff(np.flatnonzero(np.r_[True, chain, True])).max()) - 1 for chain in accepted)
    limit = max(50, accepted.shape[1] // 10)
    return Check(
        "sticking",
        longest <= limit,
        f"The chains moved at {accepted.mean():.0%} of their steps, and the longest stay was {longest} steps "
        f"(limit {limit}).",
        "Use more `particles`: a lucky overestimate of the likelihood holds the chain.",
    )
