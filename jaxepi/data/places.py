"""Long tables with a row for each place: their columns of places, days and numbers."""

import collections
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxepi.aliases import Source
from jaxepi.data.dates import parse_times
from jaxepi.data.table import Table, as_text, bare_name, is_missing, open_table, square
from jaxepi.data.values import column_values
from jaxepi.errors import InputError

Populations: TypeAlias = Source | Mapping[str, float] | pd.Series


def first_column(table: Table, usual: Iterable[str]) -> str | None:
    """The first of the usual names that the table has."""
    present = set(map(bare_name, table.header))
    return next((name for name in usual if bare_name(name) in present), None)


def days_in(table: Table, name: str, date_format: str | None, weeks: str | None = None) -> pd.DatetimeIndex:
    """A column in which every cell is a date. Each spelling is read once, since a long table repeats a few."""
    column = table.column(name)
    numbers, cells = pd.factorize(pd.Series(column.cells, dtype=object))
    firsts = np.unique(numbers, return_index=True)[1]
    distinct = column._replace(rows=[column.rows[at] for at in firsts], cells=list(cells))
    for at, cell in enumerate(distinct.cells):
        if is_missing(cell):
            raise distinct.error(at, "gives no date, but the row has data. Fill it in, or delete the row.")
    dates = parse_times(distinct, table.notices, date_format=date_format, weeks=weeks)
    if not isinstance(dates, pd.DatetimeIndex):
        raise distinct.error(0, "is a number, and a date is needed. Write it as 2025-01-11, or give `date_format`.")
    return dates.as_unit("us")[numbers]


def numbers_in(table: Table, name: str, decimal: str | None, replace: Mapping[str, float] | None = None) -> np.ndarray:
    """A column of numbers, with NaN for missing. `replace` is None for a reader that has no such argument."""
    try:
        return column_values(table, {name: name}, decimal, dict(replace or {}), must_be_numbers=True)[name].to_numpy()
    except InputError as error:  # whose advice may be of arguments that only `read_data` has
        unavailable = r", give `missing=.*" if replace is None else r", or leave its series out.*"
        raise InputError(re.sub(unavailable, ", or leave the cell empty.", str(error))) from None


def places_in(table: Table, name: str) -> list[str]:
    """A column of places as text. Spellings that differ only in case or in leading zeros are one place."""
    column = table.column(name)
    texts = [as_text(cell) for cell in column.cells]
    if "" in texts:
        raise column.error(texts.index(""), "names no place, but the row has data. Fill it in, or delete the row.")
    return one_spelling(texts, table, column.name)


def one_spelling(texts: list[str], table: Table, name: str) -> list[str]:
    """Labels from the column `name`, with one spelling for each place."""
    spellings = collections.defaultdict(list)
    for text, _ in collections.Counter(texts).most_common():
        spellings[place_key(text)].append(text)
    chosen: dict[str, str] = {}
    for alike in spellings.values():
        chosen |= dict.fromkeys(alike, max(alike, key=len))
        if len(alike) > 1:
            table.notices.append(f"Took {' and '.join(map(repr, alike))} in column {name!r} for one place.")
    return [chosen[text] for text in texts]


def place_key(place: str) -> str:
    """A place's label without what a spreadsheet or a typist may change: its case, and a code's leading zeros."""
    return place.lstrip("0") or "0" if place.isdecimal() else place.casefold()


def names_in(table: Table, places: list[str]) -> dict[str, str]:
    """Each place's name, if the table has the hubs' column for it."""
    if not first_column(table, ["location_name"]):
        return {}
    cells = table.column("location_name").cells
    return {place: as_text(cell) for place, cell in zip(places, cells, strict=True) if not is_missing(cell)}


def read_populations(source: Populations, column: str = "population", decimal: str | None = None) -> pd.DataFrame:
    """The `population` and `name` of each location. A population that is not given is NaN."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["location", column])
    table = open_table(source, ["location", column])
    square(table)
    at = table.position("location")
    table.skip([number for number, cells in table.rows if cells[at] == ""], "no 'location'")
    table.skip([number for number, cells in table.rows if cells == table.header], "the header again")
    places = places_in(table, "location")
    people = numbers_in(table, column, decimal)
    if (wrong := np.flatnonzero(people < 1)).size:
        row = int(wrong[0])
        raise table.column(column).error(row, "is no population. Give the number of people, or leave the cell empty.")
    rows = pd.DataFrame({"location": places, "population": people}).drop_duplicates()
    if (wrong := rows.index[rows["location"].duplicated()]).size:
        row = int(wrong[0])
        raise table.column("location").error(row, "has two different populations. Keep one row for each place.")
    table.announce()
    return rows.assign(name=rows["location"].map(names_in(table, places))).set_index("location")
