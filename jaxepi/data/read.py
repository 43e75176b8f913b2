"""read_data: from a file as people save it to a table indexed by time."""

import contextlib
import dataclasses
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.dates import WEEK_SYSTEMS, parse_optional_times, parse_times, parse_year_and_week
from jaxepi.data.gaps import fill_gaps
from jaxepi.data.layout import skip_notes, skip_subtotals, transposed
from jaxepi.data.numerals import parse_numbers, proven_marks
from jaxepi.data.options import as_dict, as_list, require_choice, require_text
from jaxepi.data.table import (
    Table,
    as_text,
    clean,
    fold,
    is_missing,
    is_number_like,
    name_rows,
    open_table,
    square,
)
from jaxepi.errors import InputError

_TIME_NAMES = ("date", "time", "day", "week", "month", "year", "t", "datetime", "timestamp")
_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")


def read_data(
    path: Any,
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    names_from: str | None = None,
    values_from: str | None = None,
    transpose: bool = False,
    date_format: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
    replace: Mapping[str, float] | None = None,
    duplicates: str | None = None,
    step: str | float | None = None,
    skip_rows: Sequence[int] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pd.DataFrame:
    """Read a time series into a DataFrame, sorted and indexed by time, with NaN for missing.

    Anything ambiguous is an `InputError` that names the row, the column and the argument that settles it.
    Anything skipped, added or assumed is told in one `JaxepiWarning`, and listed in `.attrs["notices"]`.

    Args:
        path: A CSV, TSV or Excel file of up to 100 MB, or a pandas or Polars DataFrame.
        time: The column of numbers, dates or weeks; or a year column and a week column. It may be left out if
            just one column has a name such as "date" or "day". A week or month is dated by its last day.
        columns: The columns of numbers to keep, or a dict from their names to new ones. Case, spaces and
            underscores need not match the file's. By default, every column under the file's own names.
        where: Keeps the rows in which each named column has this value, or one of this list of values.
        names_from: For a long layout, the column that names the series. `columns` then chooses among its
            values.
        values_from: For a long layout, the column that holds the numbers.
        transpose: Whether the times run along the header, with a row for each series. The series are named by
            `names_from`, or else by the first column.
        date_format: A `strptime` layout such as "%d/%m/%Y", or "excel" for a spreadsheet's day numbers.
        weeks: "iso" (Monday to Sunday) or "mmwr" (Sunday to Saturday).
        decimal: The decimal mark, "." or ",". The other, a space or an apostrophe may group thousands.
        missing: Cells to read as missing, besides the usual marks such as an empty cell and "NA".
        replace: Cells to read as given numbers, such as `{"<5": 2}`.
        duplicates: What to do with rows of the same time: "sum", or keep the "first" or the "last".
        step: The spacing of the series: "day", "week", "month" or a number (of days, for dates). Skipped
            steps become missing rows. By default it is found from the data; "irregular" adds no rows.
        skip_rows: Rows to leave out, numbered from 1 as in an editor or a spreadsheet.
        sheet: The name of the sheet, in a workbook that has several.
        encoding: The text encoding, such as "cp1251". By default it is detected.
        delimiter: The character between cells. By default it is detected.
    """
    require_text(names_from=names_from, values_from=values_from, date_format=date_format)
    require_text(sheet=sheet, encoding=encoding, delimiter=delimiter)
    require_choice("weeks", weeks, WEEK_SYSTEMS)
    require_choice("decimal", decimal, ".,")
    require_choice("duplicates", duplicates, ["sum", "first", "last"])
    times = as_list("time", time, str, "a column's name, or those of a year and a week column")
    filters = as_dict("where", where, object, '{"region": "North"}')
    renames = _renames(columns)
    given = as_dict("replace", replace, numbers.Real, '{"<5": 2}')
    given |= dict.fromkeys(as_list("missing", missing, str | numbers.Real, "strings or numbers"), math.nan)
    replacements = {as_text(clean(cell)): float(value) for cell, value in given.items()}
    if len(times) > 2 - bool(transpose):
        raise InputError(f"`time` names one column, or a year and a week column, not {time!r}.")
    if not transpose and (names_from is None) != (values_from is None):
        raise InputError("A long layout needs both `names_from` and `values_from`.")

    labels = [*filters, *filter(None, [names_from])]
    expected = labels if transpose else [*(times or _TIME_NAMES), *labels, *([values_from] if values_from else renames)]
    skipped = as_list("skip_rows", skip_rows, numbers.Integral, "row numbers")
    table = open_table(path, expected, skip_rows=skipped, sheet=sheet, encoding=encoding, delimiter=delimiter)
    if not transpose:
        times = times or [_time_column(table)]
        skip_notes(table, times)
    square(table)
    table.keep(filters)
    if transpose:
        times = times or ["time"]
        table = transposed(table, times[0], names_from)
        names_from, values_from = table.header[1:]
    else:
        skip_subtotals(table, times, labels)
    if not table.rows:
        raise InputError(f"{table.source} has no rows with a time in {times[0]!r}. Check `time`.")

    index = _time_index(table, times, date_format, weeks, decimal)
    if names_from and values_from:
        parts = _long_parts(table, index, names_from, values_from, renames)
    else:
        used = [table.position(name) for name in [*times, *filters]]
        others = {name: name for at, name in enumerate(table.header) if name and at not in used}
        parts = [(table, index, renames or others)]
    frames = [
        _one_row_a_time(
            _values(part, names, decimal, replacements, must_be_numbers=bool(renames or values_from)),
            part,
            stamps,
            duplicates,
        )
        for part, stamps, names in parts
    ]
    frame = fill_gaps(pd.concat(frames, axis="columns", sort=True).sort_index(), step, table.notices)
    table.notices += [f"The column {name!r} has no values." for name in frame if frame[name].isna().all()]
    table.notices[:] = dict.fromkeys(table.notices)
    frame.attrs["notices"] = list(table.notices)
    table.announce()
    return frame


def _renames(columns: Any) -> dict[str, str]:
    if isinstance(columns, Mapping):
        renames = as_dict("columns", columns, str, '{"New cases": "cases"}')
    else:
        renames = {name: name for name in as_list("columns", columns, str, "names of columns")}
    if len(set(renames.values())) < len(renames):
        raise InputError(f"`columns` gives two columns the same name: {columns!r}.")
    return renames


def _time_column(table: Table) -> str:
    found = [name for name in table.header if fold(name) in _TIME_NAMES]
    if len(found) != 1:
        raise InputError(f"Say which column of {table.source} is the `time`: {', '.join(found or table.header)}.")
    return found[0]


def _time_index(
    table: Table, times: list[str], date_format: str | None, weeks: str | None, decimal: str | None
) -> pd.Index:
    columns = [table.column(name) for name in times]
    for column in columns:
        for at, cell in enumerate(column.cells):
            if is_missing(cell):
                raise column.error(at, "gives no time, but the row has data. Fill it in, or use `skip_rows`.")
    if len(columns) == 2:
        return parse_year_and_week(columns[0], columns[1], weeks, table.notices).rename("date")
    return parse_times(columns[0], table.notices, date_format=date_format, weeks=weeks, decimal=decimal).rename(
        times[0]
    )


def _long_parts(
    table: Table, index: pd.Index, names_from: str, values_from: str, renames: dict[str, str]
) -> list[tuple[Table, pd.Index, dict[str, str]]]:
    """For each series of a long table: its rows, their times, and the new name of its values."""
    labels = table.column(names_from)
    if "" in labels.cells:
        raise labels.error(labels.cells.index(""), "names no series. Fill it in, or use `skip_rows`.")
    if not renames:
        spellings = {as_text(cell).casefold(): as_text(cell) for cell in reversed(labels.cells)}
        renames = {name: name for name in sorted(spellings.values())}
    position = {id(row): at for at, row in enumerate(table.rows)}
    parts = []
    for name, new_name in renames.items():
        part = dataclasses.replace(table)
        part.keep({names_from: name})
        parts.append((part, index[[position[id(row)] for row in part.rows]], {values_from: new_name}))
    return parts


def _values(
    table: Table,
    names: dict[str, str],
    decimal: str | None,
    replacements: dict[str, float],
    *,
    must_be_numbers: bool,
) -> pd.DataFrame:
    """The named columns. One that was not asked for, and is mostly not numbers, is kept as dates or text."""
    if not names:
        raise InputError(f"{table.source} has no column of data besides the time. Check `delimiter`.")
    columns = {new_name: table.column(name) for name, new_name in names.items()}
    marks = {
        name: proven_marks(cell for cell in column.cells if as_text(cell) not in replacements)
        for name, column in columns.items()
    }
    values = {}
    for name, column in columns.items():
        known = [cell for cell in column.cells if not is_missing(cell)]
        is_date = [bool(_DOTTED_DATE.match(as_text(cell))) for cell in known]
        if must_be_numbers or 2 * (sum(map(is_number_like, known)) - sum(is_date)) >= len(known):
            values[name] = parse_numbers(
                column,
                table.notices,
                marks={decimal} if decimal else marks[name] or set().union(*marks.values()),
                replace=replacements,
                comma_delimited=table.delimiter == ",",
            )
            continue
        values[name] = pd.Series([np.nan if is_missing(cell) else as_text(cell) for cell in column.cells])
        with contextlib.suppress(InputError):
            values[name] = parse_optional_times(column, [], date_format=None).reindex(range(len(column.cells)))
    return pd.DataFrame(values)


def _one_row_a_time(frame: pd.DataFrame, table: Table, index: pd.Index, duplicates: str | None) -> pd.DataFrame:
    """Index the rows by time, and settle any that share one."""
    frame, rows = frame.set_axis(index), np.array([number for number, _ in table.rows])
    counts = frame.select_dtypes("number")
    is_empty = (frame if counts.empty else counts).isna().all(axis="columns").to_numpy()
    if duplicates == "sum":
        has_other_data = np.array([sum(not is_missing(cell) for cell in cells) > 1 for _, cells in table.rows])
        is_empty = is_empty & ~has_other_data  # an unknown part makes the sum unknown
    is_spare = is_empty & (index.isin(index[~is_empty]) | index.duplicated())
    if is_spare.any():
        table.notices.append(f"Skipped {name_rows(rows[is_spare])}: no values, and another row has the same time.")
        frame, rows = frame[~is_spare], rows[~is_spare]
    if frame.index.is_unique:
        return frame
    if duplicates is None:
        time = frame.index[frame.index.duplicated()][0]
        raise InputError(
            f"{table.source}, {name_rows(rows[frame.index == time])}, column {index.name!r}: the time "
            f"{as_text(clean(time))} is repeated. "
            "Choose rows with `where`, split series with `names_from` and "
            '`values_from`, or give `duplicates="sum"`, "first" or "last".'
        )
    if duplicates != "sum":
        return frame[~frame.index.duplicated(keep=duplicates)]
    counts = frame[counts.columns]
    if others := list(frame.columns.drop(counts.columns)):
        table.notices.append(f"Left out the columns that cannot be summed: {', '.join(others)}.")
    return counts.groupby(level=0).sum().mask(counts.isna().groupby(level=0).any())
