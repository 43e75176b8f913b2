"""Checks of the arguments that the readers share. They arrive from study files too, so no type is assumed."""

import math
import numbers
from collections.abc import Iterable, Mapping
from types import UnionType
from typing import Any

from jaxepi.data.table import as_text, clean
from jaxepi.errors import InputError, unknown_name


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is given and is not among the choices."""
    if value is not None and value not in list(choices):
        raise unknown_name("value", value, choices, f"for `{name}`")


def require_text(**values: object) -> None:
    """Refuse each value that is given and is not a string."""
    for name, value in values.items():
        if value is not None and not isinstance(value, str):
            raise InputError(f"`{name}` must be a string, not {value!r}.")


def as_list(name: str, value: object, kind: type | UnionType, described: str) -> list[Any]:
    """None, one item or several, as a list."""
    if value is None:
        return []
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(each, kind) for each in items):
        raise InputError(f"`{name}` must hold {described}, not {value!r}.")
    return items


def as_dict(name: str, value: object, kind: type | UnionType, example: str) -> dict[str, Any]:
    """None or a mapping, as a dict."""
    if value is None:
        return {}
    if not (isinstance(value, Mapping) and all(isinstance(each, kind) for each in value.values())):
        raise InputError(f"`{name}` must be a table such as {example}, not {value!r}.")
    return {str(key): each for key, each in value.items()}


def as_replacements(replace: object, missing: object) -> dict[str, float]:
    """The number that each cell in `replace` or `missing` stands for."""
    given = as_dict("replace", replace, numbers.Real, '{"<5": 2}')
    given |= dict.fromkeys(as_list("missing", missing, str | numbers.Real, "strings or numbers"), math.nan)
    return {as_text(clean(cell)): float(value) for cell, value in given.items()}
