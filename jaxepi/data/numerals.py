"""Numbers as people write them."""

import json
import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from jaxepi.data.table import Cell, TableColumn, as_text, is_missing


def _pattern(point: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{grouping}' ])(\d\d(?P=mark))*\d{{3}}((?P=mark)\d{{3}})*"
    return re.compile(rf"[-+]?(({grouped}|\d+)([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DASHES = ("-", "--", "–", "—")


def readings(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_PATTERNS, cell) if isinstance(cell, float) else {}
    return {
        point: float(re.sub(rf"[^-+\deE{point}]", "", cell).replace(",", "."))
        for point, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def proven_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell proves, as 0,5 and 1.234.567 both prove the comma."""
    return {point for found in map(readings, set(cells)) if len(found) == 1 for point in found}


def parse_numbers(
    column: TableColumn,
    notices: list[str],
    *,
    marks: set[str],
    replace: Mapping[str, float],
    comma_delimited: bool = False,
) -> np.ndarray:
    """A column as floats. `marks` holds the decimal mark, if it is known; `replace` gives cells their values."""
    values: dict[Cell, float] = {}
    point = next(iter(marks)) if len(marks) == 1 else None
    for position, cell in enumerate(column.cells):
        if cell in values:
            continue
        text = as_text(cell)
        found = readings(cell)
        if text in replace or is_missing(cell):
            values[cell] = replace.get(text, math.nan)
            if text in _DASHES and text not in replace:
                notices.append(
                    f"Read {text!r} in column {column.name!r} as missing; "
                    f'if it means none, give `replace={{"{text}": 0}}`.'
                )
            continue
        if not found or not all(map(math.isfinite, found.values())):
            quoted = json.dumps(text, ensure_ascii=False) if len(text) <= 60 else "..."
            raise column.error(
                position,
                f"is not a number. Correct it, give `missing=[{quoted}]` or `replace={{{quoted}: ...}}`, "
                "or leave its series out with `columns`.",
            )
        if point is None and len(set(found.values())) > 1:
            if marks or not (comma_delimited and "," in text):
                raise column.error(
                    position,
                    f'is {found["."]:g} with `decimal="."` and {found[","]:g} with `decimal=","`. Give one.',
                )
            point = "."
            notices.append(f'Read {text!r} in column {column.name!r} as {found["."]:g}; if not, give `decimal=","`.')
        if point is not None and point not in found:
            raise column.error(position, f'is not a number with `decimal="{point}"`. Correct it, or that argument.')
        value = found[point] if point else next(iter(found.values()))
        values[cell] = replace.get(as_text(value), value)  # the code -99 may be written -99.0
    return np.array([values[cell] for cell in column.cells], float)
