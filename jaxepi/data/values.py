"""A table's columns as numbers, dates or text."""

import contextlib
import re

import numpy as np
import pandas as pd

from jaxepi.data.dates import parse_optional_times
from jaxepi.data.numerals import parse_numbers, proven_marks
from jaxepi.data.table import Table, TableColumn, as_text, is_missing, is_number_like
from jaxepi.errors import InputError

_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")
_FORMULA_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # such as #DIV/0!, which stands where a number should
_CODES_FOR_MISSING = {-99, -999, -9999}


def column_values(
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
    anywhere = set().union(*marks.values())
    values = {}
    for name, column in columns.items():
        if not must_be_numbers and len(columns) > 1 and _holds_codes(column):
            values[name] = pd.Series([as_text(cell) or np.nan for cell in column.cells])
            table.notices.append(f"Kept {name!r} as text for its leading zeros; to read numbers, list it in `columns`.")
        elif must_be_numbers or _holds_numbers(column, replacements):
            values[name] = parse_numbers(
                column,
                table.notices,
                marks={decimal} if decimal else marks[name] or anywhere,
                replace=replacements,
                comma_delimited=table.delimiter == ",",
            )
            _refuse_codes(column, values[name], replacements)
        else:
            values[name] = _dates_or_text(column)
    return pd.DataFrame(values)


def _refuse_codes(column: TableColumn, numbers: np.ndarray, replacements: dict[str, float]) -> None:
    if (is_code := np.isin(numbers, list(_CODES_FOR_MISSING - set(replacements.values())))).any():
        at = int(is_code.argmax())
        code = f"{numbers[at]:g}"
        raise column.error(
            at,
            f'may be a code for missing. If so give `missing=[{code}]`, and if not, `replace={{"{code}": {code}}}`.',
        )


def _holds_codes(column: TableColumn) -> bool:
    """Whether the cells are digits padded to one width, such as 01001."""
    texts = [as_text(cell) for cell in column.cells if not is_missing(cell)]
    is_even = all(text.isdecimal() and len(text) == len(texts[0]) > 1 for text in texts)
    return is_even and any(text.startswith("0") for text in texts)


def _holds_numbers(column: TableColumn, replacements: dict[str, float]) -> bool:
    texts = [as_text(cell) for cell in column.cells if not is_missing(cell) and as_text(cell) not in replacements]
    texts = [text for text in texts if not _FORMULA_ERROR.fullmatch(text)]
    return 2 * sum(is_number_like(text) and not _DOTTED_DATE.match(text) for text in texts) >= len(texts)


def _dates_or_text(column: TableColumn) -> pd.Series:
    """Dates, if the cells can be nothing else."""
    doubts: list[str] = []
    with contextlib.suppress(InputError):
        times = parse_optional_times(column, doubts, date_format=None)
        if times.dtype.kind == "M" and not doubts:
            return times.reindex(range(len(column.cells)))
    return pd.Series([as_text(cell) or np.nan for cell in column.cells])
