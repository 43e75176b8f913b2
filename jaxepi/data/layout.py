"""Telling a table's data from its totals and notes, and turning one that runs sideways."""

import collections
import re
from collections.abc import Sequence

from jaxepi.data.dates import looks_like_time
from jaxepi.data.table import Cell, Table, as_text, is_missing, is_number_like
from jaxepi.errors import InputError

_TOTAL = (
    r"(grand |sub-? ?)?(totals?|totale|totaal|totaux|sum|summe|gesamt|insgesamt|all|overall|合计|合計|итого|всего)\b"
)
_SUMMARY = re.compile(rf"{_TOTAL}|(mean|average|median|min|max)\b", re.IGNORECASE)
_NOTE = re.compile(
    r"[#*†‡©]|//|(notes?|sources?|footnotes?|generated|exported|downloaded|updated|printed|page)\b|\(?\d+ rows?\b",
    re.IGNORECASE,
)


def skip_notes(table: Table, times: Sequence[str], *, keep_undated: bool = False) -> None:
    """Skip totals, notes and repeats of the header. A row that holds numbers and no label is never skipped."""
    positions = [table.position(name) for name in times]
    skipped = collections.defaultdict(list)
    for number, cells in table.rows:
        stamps = [cells[at] if at < len(cells) else "" for at in positions]
        texts = [as_text(cell) for cell in cells if cell != ""]
        is_labelled = isinstance(stamps[0], str) and (_SUMMARY.match(stamps[0]) or _NOTE.match(stamps[0]))
        if not is_labelled and (any if keep_undated else all)(map(looks_like_time, stamps)):
            continue
        if texts == [name for name in table.header if name]:
            skipped["the header again"].append(number)
        elif _NOTE.match(texts[0]):
            skipped["notes"].append(number)
        elif any(map(_SUMMARY.match, texts[:1] if keep_undated else texts)):
            skipped["totals"].append(number)
        elif keep_undated:
            if len(texts) == 1 and len(texts[0].split()) > 2:
                skipped["notes"].append(number)
        elif len(texts[0].split()) > 3 or not any(map(is_number_like, cells)):
            skipped["notes"].append(number)
    for reason, numbers in skipped.items():
        table.skip(numbers, reason)


def skip_subtotals(table: Table, times: Sequence[str], labels: Sequence[str]) -> None:
    """Skip a row marked "Total" among other rows of its time, unless the mark is in one of the `labels` columns."""
    positions = [table.position(name) for name in times]
    free = set(range(len(table.header))) - {table.position(name) for name in labels}
    marks: dict[tuple[Cell, ...], dict[int, int]] = collections.defaultdict(dict)
    for number, cells in table.rows:
        count = sum(
            bool(re.fullmatch(_TOTAL, cell, re.IGNORECASE)) for at in free if isinstance(cell := cells[at], str)
        )
        marks[tuple(cells[at] for at in positions)][number] = count
    fewest = {time: min(rows.values()) for time, rows in marks.items()}
    table.skip(
        [row for time, rows in marks.items() for row, count in rows.items() if count > fewest[time]],
        "totals of other rows",
    )


def transposed(table: Table, time: str, names_from: str | None) -> Table:
    """A table with a column for each time, as one with a row for each series and time."""
    label = table.position(names_from) if names_from else 0
    dated = [
        at for at, name in enumerate(table.header) if at != label and looks_like_time(name) and not _SUMMARY.match(name)
    ]
    if not dated:
        raise InputError(f"{table.source} has no times in its header, which `transpose` needs.")
    if others := [name for at, name in enumerate(table.header) if at not in (label, *dated)]:
        table.notices.append(f"Skipped the columns that are not times: {', '.join(others)}.")
    table.skip([number for number, cells in table.rows if all(is_missing(cells[at]) for at in dated)], "no values")
    rows = [(number, [table.header[at], cells[label], cells[at]]) for number, cells in table.rows for at in dated]
    return Table(table.source, [time, "(series)", "(value)"], rows, table.notices, table.delimiter)
