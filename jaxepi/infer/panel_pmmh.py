"""`pmmh` for a panel."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.aliases import Facts, PyTree
from jaxepi.engine.chains import Lengths, run_chains
from jaxepi.engine.draws import posterior_of
from jaxepi.engine.objective import constrain
from jaxepi.engine.outliers import fit_checks, spread_draws
from jaxepi.engine.particles.filter import require_room
from jaxepi.engine.particles.pilot import require_started
from jaxepi.engine.particles.places import Places, PlacesState, Proposals, places_step, retuned_places
from jaxepi.engine.particles.posterior import chain_checks, fault_check, predictions
from jaxepi.engine.surrogate.places import places_pilot
from jaxepi.problem.panel import Panel
from jaxepi.problem.parameters import Params, Transform
from jaxepi.random.seeds import Seed, fold
from jaxepi.results.base import Start
from jaxepi.results.posteriors.posterior import Posterior
from jaxepi.runtime import compiled


def panel_pmmh(
    panel: Panel,
    lengths: Lengths,
    particles: int | None,
    guided: bool | None,
    start: Start,
    seed: Seed,
    facts: Facts,
    is_enough: Callable[[PyTree], bool] | None,
) -> Posterior:
    """The exact posterior of a stochastic panel, whose parameters may be shared, pooled or each place's own."""
    places, proposals, mode, variance = places_pilot(panel, particles, guided, start)
    generator = np.random.default_rng(int(fold(seed, 1)))
    states = [
        PlacesState.unfiltered(places, _scattered(places, proposals, mode, generator), proposals)
        for _ in range(lengths.chains)
    ]
    require_room(panel.first, places.particles)
    retune = functools.partial(retuned_places, places.columns)
    _, records = run_chains(
        "Sampling by PMMH", places_step, retune, places, states, fold(seed, 2), lengths, 25, is_enough
    )
    lengths = lengths._replace(draws=records["position"].shape[1])
    facts = facts | {"settings": facts["settings"] | lengths._asdict()}

    require_started(records["log_likelihood_estimate"])
    params = constrain(panel.transform, records["position"])
    positions = _in_coordinates_of(panel.prior.transform, params)
    moves = records["moves"]
    statistics = {
        "log_likelihood_estimate": records["log_likelihood_estimate"].sum(-1),
        "accepted": moves.accepted.mean((-2, -1)),
    }
    by_walker = np.moveaxis(moves.accepted, 1, -1).reshape(-1, lengths.draws)
    checks = [*chain_checks(by_walker, places.particles, variance), fault_check(moves)]
    checks += fit_checks(panel, spread_draws(params, records["seen"]), fold(seed, 4))
    strength = 0.0 if places.guidance is None else float(places.guidance.strength)
    facts = facts | {"particles": places.particles, "loglik_variance": variance, "guide_strength": strength}
    predicted = predictions(panel, positions, records["seen"], fold(seed, 3))
    paths = records["path"]["compartments"] | records["path"]["counts"]
    return posterior_of(panel, positions, statistics, predicted, paths, facts, checks)


def _scattered(places: Places, proposals: Proposals, mode: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A start that is spread a little more widely than the posterior, so that R-hat has something to detect."""
    position = mode.copy()
    for columns, proposal in zip(places.columns, proposals[:3], strict=True):
        if proposal is not None:
            position[columns] += 1.2 * (proposal.root * generator.standard_normal(columns.shape)[..., None, :]).sum(-1)
    position[places.columns.own] += proposals.followed((position - mode)[places.columns.shared])
    return position if np.isfinite(float(_log_prior(places, jnp.asarray(position)))) else mode


_log_prior = compiled(Places.log_prior)


@compiled
def _in_coordinates_of(transform: Transform, params: Params) -> np.ndarray:
    return jax.vmap(jax.vmap(transform.unconstrain))(params)  # type: ignore[return-value]
