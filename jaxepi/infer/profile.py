"""Profile likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import chi2

from jaxepi.errors import ComputationError, InputError, require_between, require_whole
from jaxepi.infer.climber import Climber, Point
from jaxepi.infer.objective import Objective, natural_values, starting_position, surface_of
from jaxepi.infer.optimise import curvature
from jaxepi.infer.particles import mcap
from jaxepi.infer.particles.perturbed import Searcher
from jaxepi.infer.quantities import Quantity, quantity_of
from jaxepi.random.seeds import as_seed
from jaxepi.results import layout
from jaxepi.results.checks import Check
from jaxepi.results.fit import Fit
from jaxepi.results.profile import Profile
from jaxepi.runtime import in_parallel, progress


def profile(
    fit: Fit,
    quantity: str | Callable[..., Any],
    *,
    level: float = 0.95,
    points: int = 20,
    particles: int | None = None,
    seed: Any = 0,
) -> Profile:
    """A confidence interval from the profile likelihood and Wilks's χ² cut-off.

    For a stochastic fit each point is an IF2 search, and the interval is widened for Monte Carlo error
    (Ionides et al. 2017).

    Args:
        fit: The result of `mle`, `if2` or `gradient_mle`.
        quantity: An estimated parameter, such as "beta" or "beta[2]". For an exact likelihood, also a function
            `f(model)` written with `jax.numpy`, or `f(model, path)`, where `path` maps "time", each compartment
            and each flow to its values at the problem's times.
        level: The confidence level.
        points: For a stochastic fit, the number of points.
        particles: For a stochastic fit, the particles in each filter. The default is the fit's.
        seed: For a stochastic fit, an int or a JAX key.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"`profile` takes a fit, as in `profile(mle(problem), 'beta')`, not a {type(fit).__name__}.")
    problem, level = fit.problem, require_between("level", level, 0, 1)
    target = quantity_of(problem, quantity)
    if not problem.is_stochastic:
        return _exact_profile(fit, target, level)
    particles = require_whole("particles", fit.facts["settings"]["particles"] if particles is None else particles, 2)
    return _monte_carlo_profile(fit, target, level, require_whole("points", points, 8), particles, seed)


def _exact_profile(fit: Fit, target: Quantity, level: float) -> Profile:
    problem, drop = fit.problem, chi2.ppf(level, 1) / 2
    surface = surface_of(Objective(problem.space, problem.transform))
    position = starting_position(problem, problem.transform, fit)
    top = Point(position, target.surface(position)[0], surface(position)[0])
    climber = Climber(surface, target, curvature(surface, position).root)
    with progress(f"Profiling {target.name}", 2) as advance:

        def side(sign: int) -> tuple[list[Point], float]:
            found = climber.walk(top, sign, drop)
            advance(1)
            return found

        (below, low), (above, high) = in_parallel(side, (-1, 1))

    positions, _, logliks = map(
        np.array, zip(*sorted([*below, top, *above], key=lambda point: point.value), strict=True)
    )
    facts = layout.provenance(problem, "profile", 0) | {"level": level, "cutoff": top.loglik - drop}
    return _profile_of(
        fit, target, positions, logliks, top.value, (low, high), facts, [_at_maximum(logliks.max() - top.loglik, 0.01)]
    )


def _monte_carlo_profile(fit: Fit, target: Quantity, level: float, points: int, particles: int, seed: Any) -> Profile:
    problem, coordinate = fit.problem, target.coordinate
    assert coordinate is not None
    top = starting_position(problem, problem.transform, fit)
    positions, logliks = mcap.profile_points(
        Searcher(problem, particles), top, coordinate, level, points, as_seed(seed)
    )
    if (alive := np.isfinite(logliks)).sum() < 6:
        raise ComputationError(
            f"The filters lost all their particles at most values of {target.name}. Use more `particles`."
        )
    adjusted = mcap.adjust(positions[alive, coordinate], logliks[alive], level)
    share = adjusted.monte_carlo_se / adjusted.statistical_se if np.isfinite(adjusted.statistical_se) else np.inf
    precise = Check(
        "monte_carlo_error",
        share <= 0.5 and alive.all(),
        f"The Monte Carlo error is {share:.2g} times the statistical error (limit 0.5); {(~alive).sum()} "
        "points were lost.",
        "Use more `particles` or `points`.",
    )
    facts = layout.provenance(problem, "profile", seed, points=points, particles=particles) | {
        "level": level,
        "cutoff": adjusted.cutoff,
    }
    checks = [_at_maximum(adjusted.logliks.max() - fit.loglik, 1 + 2 * fit.facts["loglik_se"]), precise]
    smooth = xr.Dataset(
        {"loglik": ("value", adjusted.logliks)}, {"value": [target.natural(each) for each in adjusted.values]}
    )
    return _profile_of(
        fit, target, positions, logliks, adjusted.estimate, adjusted.interval, facts, checks, smooth=smooth
    )


def _profile_of(
    fit: Fit,
    target: Quantity,
    positions: np.ndarray,
    logliks: np.ndarray,
    estimate: float,
    ends: tuple[float, float],
    facts: dict[str, Any],
    checks: list[Check],
    **groups: xr.Dataset,
) -> Profile:
    transform = fit.problem.transform
    curve = xr.Dataset(
        {"loglik": ("value", logliks), "params": (("value", "parameter"), natural_values(transform, positions))},
        {"value": [target.natural(target.surface(each)[0]) for each in positions], "parameter": transform.labels},
    )
    interval = [end if np.isinf(end) else target.natural(end) for end in ends]
    facts = facts | {"quantity": target.name, "estimate": target.natural(estimate), "interval": interval}
    return Profile({"curve": curve} | groups, facts, [closure_check(interval), *checks], fit.problem)


def _at_maximum(excess: float, limit: float) -> Check:
    detail = f"The profile rises {max(excess, 0):.2g} above the fit (limit {limit:.2g})."
    return Check("at_maximum", excess < limit, detail, "Fit again from the profile's best point, with more `starts`.")


def closure_check(interval: list[float]) -> Check:
    """Whether an interval has both its ends."""
    open_ends = " and ".join(name for name, end in zip(("below", "above"), interval, strict=True) if np.isinf(end))
    detail = (
        f"The interval is open {open_ends}: the quantity is not identifiable."
        if open_ends
        else "The interval closes at both ends."
    )
    return Check(
        "identifiable",
        not open_ends,
        detail,
        "Fix another parameter, add data, or report only the closed end.",
    )
