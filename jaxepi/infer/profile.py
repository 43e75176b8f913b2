"""Profile likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import chi2

from jaxepi.errors import InputError, require_between
from jaxepi.infer.objective import Objective, Surface, natural_values, starting_position, surface_of
from jaxepi.infer.optimise import curvature, maximise
from jaxepi.infer.quantities import Quantity, quantity_of
from jaxepi.results import layout
from jaxepi.results.checks import Check
from jaxepi.results.fit import Fit
from jaxepi.results.profile import Profile
from jaxepi.runtime import in_parallel, progress

_MOST_STEPS = 40
_FARTHEST = 25.0  # on a log or logit scale: a factor of 10¹¹
_SPRING = 0.05  # how far the quantity may lag behind its target, as a share of the step


def profile(fit: Fit, quantity: str | Callable[..., Any], *, level: float = 0.95) -> Profile:
    """A confidence interval from the profile likelihood and Wilks's χ² cut-off.

    Args:
        fit: The result of `mle`.
        quantity: An estimated parameter, such as "beta" or "beta[2]"; or a function `f(model)` written with
            `jax.numpy`; or a function `f(model, path)`, where `path` maps "time", each compartment and each
            flow to its values at the problem's times.
        level: The confidence level.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"`profile` takes a fit, as in `profile(mle(problem), 'beta')`, not a {type(fit).__name__}.")
    problem, level = fit.problem, require_between("level", level, 0, 1)
    problem.require_deterministic("profile")
    transform, target = problem.transform, quantity_of(problem, quantity)
    surface = surface_of(Objective(problem.space, transform))
    position = starting_position(problem, transform, fit)
    top = _Point(position, target.surface(position)[0], surface(position)[0])
    climber = _Climber(surface, target, curvature(surface, position).root)
    drop = chi2.ppf(level, 1) / 2
    with progress(f"Profiling {target.name}", 2) as advance:

        def side(sign: int) -> tuple[list[_Point], float]:
            found = climber.walk(top, sign, drop)
            advance(1)
            return found

        (below, low), (above, high) = in_parallel(side, (-1, 1))

    points = sorted([*below, top, *above], key=lambda point: point.value)
    logliks = np.array([point.loglik for point in points])
    curve = xr.Dataset(
        {
            "loglik": ("value", logliks),
            "params": (
                ("value", "parameter"),
                natural_values(transform, np.array([point.position for point in points])),
            ),
        },
        {"value": [target.natural(point.value) for point in points], "parameter": transform.labels},
    )
    interval = [end if np.isinf(end) else target.natural(end) for end in (low, high)]
    facts = layout.provenance(problem, "profile", 0) | {
        "quantity": target.name,
        "estimate": target.natural(top.value),
        "interval": interval,
        "level": level,
        "cutoff": top.loglik - drop,
    }
    excess = logliks.max() - top.loglik
    at_maximum = Check(
        "at_maximum",
        excess < 0.01,
        f"The profile rises {excess:.2g} above the fit.",
        "Fit again from the profile's best point, with more `starts`.",
    )
    return Profile({"curve": curve}, facts, [closure_check(interval), at_maximum], problem)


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


class _Point(NamedTuple):
    position: np.ndarray
    value: float
    loglik: float


class _Climber(NamedTuple):
    """Finds points of a profile by tying the quantity to a target with a stiff spring.

    The penalised maximum is exactly the profile's point at whatever value the quantity has there, so no
    constraint needs to be met, and parameters and derived quantities are treated alike.
    """

    surface: Surface
    target: Quantity
    root: np.ndarray

    def width(self, point: _Point) -> float:
        """The quantity's standard error, to first order."""
        return float(np.linalg.norm(self.target.surface(point.position)[1] @ self.root))

    def toward(self, near: _Point, value: float, give: float) -> _Point:
        """The point whose quantity is within about `give` of `value`, found from `near`."""

        def tied(position: np.ndarray) -> tuple[float, np.ndarray]:
            (loglik, gradient), (actual, slope) = self.surface(position), self.target.surface(position)
            if not np.isfinite(loglik + actual):
                return -np.inf, gradient
            return loglik - 0.5 * ((actual - value) / give) ** 2, gradient - (actual - value) / give**2 * slope

        along = self.target.surface(near.position)[1] @ self.root
        width = max(float(np.linalg.norm(along)), 1e-300)
        along = along / width
        basis = self.root - np.outer(self.root @ along, along) * (1 - 1 / np.hypot(1, width / give))
        guess = near.position + self.root @ along * np.clip((value - near.value) / width, -4, 4)
        start = max((guess, near.position), key=lambda position: tied(position)[0])
        position = maximise(tied, start, basis, tolerance=1e-4).position
        return _Point(position, self.target.surface(position)[0], self.surface(position)[0])

    def walk(self, top: _Point, sign: int, drop: float) -> tuple[list[_Point], float]:
        """Step away from the maximum until the profile has fallen by `drop`. Return the points and the end."""
        if not self.width(top) > 0:
            raise InputError(
                f"{self.target.name} does not change smoothly with the estimated parameters, so it has no profile."
            )

        def depth(point: _Point) -> float:  # linear in the quantity if the profile is a parabola
            return float(np.sqrt(max(top.loglik - point.loglik, 0) / drop))

        points, step = [top], 0.4 * self.width(top)
        while depth(points[-1]) < 1.15 and len(points) <= _MOST_STEPS:
            last = points[-1]
            if self.target.is_coordinate and abs(last.value - top.value) > _FARTHEST * max(1, abs(top.value)):
                break
            point = self.toward(last, last.value + sign * step, _SPRING * step)
            if sign * (point.value - last.value) < 1e-6 * step:
                break
            points.append(point)
            step *= np.clip(0.2 / max(depth(point) - depth(last), 1e-9), 0.5, 2.0)
        beyond = next((index for index, point in enumerate(points) if depth(point) >= 1), None)
        if beyond is None:
            return points[1:], sign * np.inf

        inner, outer = points[beyond - 1 : beyond + 1]
        for attempt in range(30):  # false position, with a halving now and then so that neither end sticks
            share = (1 - depth(inner)) / (depth(outer) - depth(inner))
            end = inner.value + share * (outer.value - inner.value)
            if min(1 - depth(inner), depth(outer) - 1) < 1e-5:
                break
            aim = (inner.value + outer.value) / 2 if attempt % 3 == 2 else end
            point = self.toward(inner, aim, _SPRING * min(abs(outer.value - inner.value), 0.05 * step))
            inner, outer = (point, outer) if depth(point) < 1 else (inner, point)
        return points[1:], end
