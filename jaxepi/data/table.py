"""A file or a frame as a table of raw cells that remember where they came from."""

import collections
import dataclasses
import datetime
import decimal
import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.aliases import Source
from jaxepi.data.files import HEAD_ROWS, Row, read_rows
from jaxepi.errors import InputError, unknown_name, warn

Cell = str | float | datetime.datetime

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing", "unknown", "nd", "n.d."}
_MISSING |= {"<na>", "#n/a", "\\n", "?", ".", "..", "...", ":", "-", "--", "–", "—"}
_PLAIN_FORMS = {ord("−"): "-", ord("’"): "'"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_NUMBER_LIKE = re.compile(r"[-+<>≤≥~(]?\s?[.,]?\d[\d.,' ]*(e[-+]?\d+)?[%*)]*", re.IGNORECASE)


class TableColumn(NamedTuple):
    """Cells, with what an error needs to point at one."""

    source: str
    name: str
    rows: list[int]
    cells: list[Cell]
    is_header: bool = False

    @property
    def way_out(self) -> str:
        """How to go on without one of its cells."""
        return "delete its column" if self.is_header else "leave the row out with `skip_rows`"

    def error(self, position: int | np.integer, problem: str) -> InputError:
        """An error about one cell. `problem` continues a sentence that starts with the cell's text."""
        shown = as_text(self.cells[position])[:60]
        place = "header" if self.is_header else f"row {self.rows[position]}, column {self.name!r}"
        return InputError(f"{self.source}, {place}: {shown!r} {problem}")


@dataclasses.dataclass
class Table:
    """A header and the rows below it, with notices of whatever has been skipped or assumed."""

    source: str
    header: list[str]
    rows: list[Row]
    notices: list[str]
    delimiter: str | None = None
    is_transposed: bool = False  # then its first column was the file's header

    def position(self, name: str) -> int:
        """Where a column is. Case, spaces and underscores matter only if they tell two columns apart."""
        found = [at for at, each in enumerate(self.header) if each == name] or [
            at for at, each in enumerate(self.header) if each and bare_name(each) == bare_name(name)
        ]
        if not found:
            raise unknown_name("column", name, filter(None, self.header), f"in {self.source}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named {name!r}. Rename all but one.")
        return found[0]

    def column(self, name: str) -> TableColumn:
        """The column with this name."""
        at = self.position(name)
        numbers = [number for number, _ in self.rows]
        cells = [row[at] for _, row in self.rows]
        return TableColumn(self.source, self.header[at], numbers, cells, self.is_transposed and at == 0)

    def skip(self, rows: Iterable[int], reason: str) -> None:
        """Remove rows by number, and say so."""
        if skipped := set(rows):
            self.rows = [row for row in self.rows if row[0] not in skipped]
            self.notices.append(f"Skipped {name_rows(skipped)}: {reason}.")

    def announce(self) -> None:
        """Give all the notices as one warning."""
        self.notices[:] = dict.fromkeys(self.notices)
        if self.notices:
            warn(f"{self.source}: {' '.join(self.notices)}")


def open_table(
    source: Source,
    expected: Sequence[str],
    *,
    skip_rows: Sequence[int] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> Table:
    """Open a file or a frame. A file's header is the row near its top that has most of the `expected` names."""
    skipped = set(skip_rows)
    if not isinstance(source, str | os.PathLike):
        table = _from_frame(source)
        table.rows = [row for row in table.rows if row[0] not in skipped]
        return table
    path = Path(source).expanduser()
    wanted = set(map(bare_name, expected))
    notices: list[str] = []

    def filled(rows: list[Row]) -> list[Row]:
        cleaned = ((number, list(map(clean, cells))) for number, cells in rows if number not in skipped)
        return [row for row in cleaned if any(cell != "" for cell in row[1])]

    rows, delimiter = read_rows(
        path,
        lambda head: max(_header_scores(filled(head), wanted), default=()),
        notices,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
    )
    rows = filled(rows)
    if not rows:
        raise InputError(f"{path.name} is empty. It needs a header row and rows of data.")
    scores = _header_scores(rows[:HEAD_ROWS], wanted)
    start = scores.index(max(scores))
    header = [as_text(cell).lstrip("# ") for cell in rows[start][1]]
    table = Table(path.name, header, rows[:start] + rows[start + 1 :], notices, delimiter)
    table.skip([number for number, _ in rows[:start]], "above the header")
    if not table.rows:
        raise InputError(f"{path.name} has no rows of data below its header, row {rows[start][0]}.")
    return table


def square(table: Table) -> None:
    """Give every row the header's width. A cell beyond it means that the row's cells may have shifted."""
    width = max(at for at, name in enumerate(["", *table.header]) if name or not at)
    for number, cells in table.rows:
        if any(cell != "" for cell in cells[width:]):
            raise InputError(
                f"{table.source}, row {number}: there are more cells than the header's {width}. "
                "Quote any number "
                "or text that holds the delimiter, name every column, or leave the row out with `skip_rows`."
            )
    if short := [number for number, cells in table.rows if len(cells) < width]:
        table.notices.append(f"Too few cells in {name_rows(short)}; the last columns were read as missing.")
    table.header = table.header[:width]
    table.rows = [(number, cells[:width] + [""] * (width - len(cells))) for number, cells in table.rows]


def clean(cell: object) -> Cell:
    """A cell as a float, a local date and time, or text without padding and spreadsheet guards."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell).translate(_PLAIN_FORMS)
            cell = "".join(each for each in cell if unicodedata.category(each) != "Cf")
        cell = " ".join(cell.split())
        if quoted := re.fullmatch(r"""=?"(.*)"|'(.*)'|'([-+\d].*)""", cell):
            return quoted[quoted.lastindex or 0].strip()
        return cell
    if pd.isna(cell) is True or cell is None:
        return ""
    if isinstance(cell, numbers.Real | decimal.Decimal) and not isinstance(cell, bool):
        return "" if np.isnan(float(cell)) else float(cell)
    if isinstance(cell, pd.Period):
        return clean(
            cell.end_time.normalize() if cell.end_time - cell.start_time > pd.Timedelta("23h") else cell.start_time
        )
    if isinstance(cell, datetime.date | np.datetime64):
        return pd.Timestamp(cell).tz_localize(None)
    return str(cell)


def as_text(cell: Cell) -> str:
    """A cell as its writer would spell it."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")


def date_index(dates: Sequence[datetime.datetime]) -> pd.DatetimeIndex:
    """Dates in microseconds, since nanoseconds reach back only to 1677."""
    return pd.DatetimeIndex(dates, dtype="datetime64[us]")


def bare_name(name: object) -> str:
    """A name without its case, spaces, underscores, dots and hyphens."""
    return re.sub(r"[\s_.#-]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty or holds one of the usual marks for missing."""
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number_like(cell: Cell) -> bool:
    """Whether a cell was meant as a number, even a censored or flagged one."""
    return isinstance(cell, float) or (isinstance(cell, str) and bool(_NUMBER_LIKE.fullmatch(cell)))


def name_rows(rows: Iterable[int]) -> str:
    """Row numbers in a sentence."""
    ordered = sorted(set(rows))
    more = f" and {len(ordered) - 6} more" if len(ordered) > 6 else ""
    return f"{'rows' if len(ordered) > 1 else 'row'} {', '.join(map(str, ordered[:6]))}{more}"


def _header_scores(rows: list[Row], wanted: set[str]) -> list[tuple[int, ...]]:
    """For each row: the expected names in it, then how fully it spans the usual width, then if it is all words."""
    widths = collections.Counter(len(cells) for _, cells in rows)
    usual = max(widths, key=lambda width: widths[width], default=0)
    return [
        (
            len(wanted.intersection(bare_name(as_text(cell)) for cell in cells)),
            len(cells) == usual > 1 and 2 * sum(cell != "" for cell in cells) > usual,
            not any(map(is_number_like, cells)),
        )
        for _, cells in rows
    ]


def _from_frame(frame: pd.DataFrame) -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if isinstance(frame, pd.DataFrame):
        names = frame.index.names
        has_times = any(names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        if has_times and not set(names) <= set(frame.columns):
            frame = frame.reset_index(names=[name or "time" for name in names], allow_duplicates=True)
        header = frame.columns
        rows = frame.itertuples(index=False, name=None)
    elif hasattr(frame, "iter_rows"):  # Polars
        header = frame.columns
        rows = frame.iter_rows()
    else:
        raise InputError(f"Give a file's path, or a pandas or Polars DataFrame, not a {type(frame).__name__}.")
    cleaned = [(number, list(map(clean, cells))) for number, cells in enumerate(rows, 1)]
    filled = [row for row in cleaned if any(cell != "" for cell in row[1])]
    return Table("The data frame", [as_text(clean(name)) for name in header], filled, [])
