"""Refusing to rank results whose likelihoods are of different things."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import Any

from jaxepi.errors import InputError
from jaxepi.problem.measures import DENSITIES, measures
from jaxepi.results.base import Result


def require_comparable(results: Mapping[Any, Result]) -> None:
    """Each must score the same data, and each datum by a probability in all of them or by a density in all."""
    (first, reference), *others = results.items()
    for name, result in others:
        if result.facts.get("data_hash") != reference.facts.get("data_hash"):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different data, so their likelihoods cannot be compared. "
                "Fit both to the same streams, times and values."
            )
    found: dict[str, tuple[Hashable, str]] = {}
    for name, result in results.items():
        for stream, measure in _measures(result).items():
            other, expected = found.setdefault(stream, (name, measure))
            if measure != expected:
                raise InputError(
                    f"{other!r} scores {stream!r} by {expected}, and {name!r} by {measure}. Those differ in kind, so "
                    "even a change of unit could reverse their order. Use families of one kind, or `backtest` both."
                )


def _measures(result: Result) -> dict[str, str]:
    found = result.facts.get("measures", {})
    if "measures" not in result.facts:  # an older file, which may have been loaded with its problem
        with contextlib.suppress(InputError):
            found = measures(result.problem)
    return dict.fromkeys(found, DENSITIES) if result.facts["method"] == "least_squares" else found
