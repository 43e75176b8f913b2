"""What a result knows at the end of its data: draws of the parameters, and of a stochastic model's state."""

import math
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxepi.aliases import Place
from jaxepi.engine.particles.cloud import Cloud
from jaxepi.errors import InputError, unknown_name
from jaxepi.observe.events import Events
from jaxepi.observe.families import Normal
from jaxepi.predict.draws import Draws, resampled
from jaxepi.predict.filters import StateFilters
from jaxepi.predict.fit_draws import around_fit
from jaxepi.predict.future import Future
from jaxepi.predict.moment_states import states_at_origin
from jaxepi.predict.posterior_draws import from_posterior
from jaxepi.problem.panel import Panel
from jaxepi.problem.problem import Problem
from jaxepi.random.seeds import Seed, fold
from jaxepi.results.base import Result
from jaxepi.results.checks import Check
from jaxepi.results.fits.fit import Fit
from jaxepi.results.fits.least_squares import LeastSquares
from jaxepi.results.likelihoods.filtered import Filtered
from jaxepi.results.posteriors.posterior import Posterior

Predictor: TypeAlias = Fit | Posterior | Filtered | Problem | Panel
"""What a prediction can start from."""


def problem_of(source: object, method: str, place: Place | None = None) -> Problem:
    """The problem of a result, holding its point estimates; for a panel, that of one place.

    What `Moments` has fitted is predicted by the stochastic process itself.
    """
    problem = (source if isinstance(source, Problem | Panel) else _fitted_problem(source, method)).exact
    if not isinstance(problem, Panel):
        if place is not None:
            raise InputError("`place` picks one of a panel's problems, and this is not a panel.")
        return problem
    if place is None:
        raise InputError(
            f"`{method}` takes one place of a panel at a time. `forecast`, `scenarios` and "
            "`hidden_states` take `place`."
        )
    if place not in problem.problems:
        raise unknown_name("place", place, problem.problems)
    return problem.problems[place]


def _fitted_problem(source: object, method: str) -> Problem | Panel:
    if not isinstance(source, Fit | Posterior | Filtered):
        raise InputError(f"`{method}` takes a fit, a posterior, a filter or a Problem, not a {type(source).__name__}.")
    problem = source.problem.with_params(getattr(source, "params", None) or source.facts["params"])
    if isinstance(source, LeastSquares):
        sds = {name: source.facts["residual_sd"] / weight**0.5 for name, weight in source.facts["weights"].items()}
        observe = {name: Normal(each.projection, sds[name], each.reporting) for name, each in problem.observe.items()}
        return problem.replace(observe=observe)
    return problem


def inherited_checks(source: object) -> list[Check]:
    """A prediction is no better than the result it comes from."""
    if not isinstance(source, Result):
        return []
    failed = ", ".join(check.name for check in source.checks.failed)
    detail = (
        f"The result it starts from failed: {failed}." if failed else "The result it starts from passed its checks."
    )
    return [Check("source", not failed, detail, "Mend that result first.")]


def draws_of(
    source: Predictor,
    problem: Problem,
    future: Future,
    count: int,
    vary: bool,
    seed: Seed,
    place: Place,
    whole_paths: bool = False,
) -> Draws:
    """`count` draws given the data. Unless `vary`, or with no estimates, the parameters are the problem's own."""
    generator = np.random.default_rng(int(seed))
    fitted: Any = source if isinstance(source, Problem | Panel) else source.problem

    def filters_of(problem: Problem) -> StateFilters | None:
        return StateFilters(source, problem, future, generator, whole_paths) if problem.is_stochastic else None

    if vary and isinstance(source, Posterior):
        draws = from_posterior(source, future, count, generator, place, whole_paths)
    elif vary and isinstance(source, Fit):
        if place is not None and fitted.is_stochastic:
            raise InputError(
                "A stochastic panel fit has no parameter draws. Use `parameter_uncertainty=False`, or `pmmh`."
            )
        varied = fitted if place is not None or fitted.is_approximate else problem
        draws = around_fit(source, varied, filters_of(varied), count, generator)
    else:
        draws = Draws({}, None, [])
        if fitted.is_stochastic and (filters := filters_of(problem)):
            logliks, kept = filters.run([{}] * math.ceil(count / filters.kept))
            draws = filters.pick(draws, kept, resampled(np.exp(logliks - logliks.max()), count, generator))
    if place is not None and draws.params:
        draws = draws._replace(params=fitted.in_place(draws.params, list(fitted.problems).index(place), axis=1))
    if fitted.is_approximate and not whole_paths:
        process = (fitted if place is None else fitted.problems[place]).process
        draws = draws._replace(cloud=states_at_origin(future, process, draws.params, count, fold(seed, 0)))
    if isinstance(problem.observe, Events):
        state = Cloud(problem.space.last_state(), future.problem.space.empty_tallies())  # type: ignore[attr-defined]
        draws = draws._replace(cloud=jax.tree.map(lambda each: np.broadcast_to(each, (count, *each.shape)), state))
    return draws._replace(checks=[*inherited_checks(source), *draws.checks])
