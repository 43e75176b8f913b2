"""Dates in a layout that the user gives, and the layouts to suggest."""

import contextlib
import datetime
import re

import pandas as pd

from jaxepi.data.table import Cell, TableColumn, as_text, date_index
from jaxepi.errors import InputError

TIME_OF_DAY = re.compile(
    r"(?:t|,? |, ?)(?:at )?([01]?\d|2[0-3]):([0-5]\d)"
    r"(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt)? ?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)


def parse_by_format(column: TableColumn, date_format: str) -> pd.DatetimeIndex:
    """A column's dates in a `strptime` layout, or "excel". A month is dated by its last day."""
    if re.search("%[UVW]", date_format) and not re.search("%[aAuwdj]", date_format):
        raise InputError(
            f"`date_format={date_format!r}` gives a week but no day of it. "
            'Leave it out, and give `weeks="iso"` or `weeks="mmwr"`.'
        )
    if date_format != "excel" and not re.search("%[YyGcx]", date_format):
        raise column.error(
            0, f"has no year by `date_format={date_format!r}`. Write the year in each date, and in the format."
        )
    dates = {}
    for at, cell in enumerate(column.cells):
        try:
            if cell not in dates:
                dates[cell] = _by_format(cell, date_format)
        except (ValueError, OverflowError, re.error):
            raise column.error(
                at, f"does not fit `date_format={date_format!r}`. Correct one of them, or {column.way_out}."
            ) from None
    return date_index([dates[cell] for cell in column.cells])


def format_advice(column: TableColumn, at: int) -> str:
    """A sentence that offers each layout, modelled on one cell, that fits the whole column."""
    text = as_text(column.cells[at])
    if clock := TIME_OF_DAY.search(text.casefold()):
        text = text[: clock.start()]
    layouts = []
    for order in ("dmy", "mdy", "ymd"):
        with contextlib.suppress(ValueError, re.error):
            layout = _layout(text, order)
            for cell in set(column.cells):
                _by_format(cell, layout)
            layouts.append(f'`date_format="{layout}"`')
    if not layouts:
        return "No one layout fits every row, so write the dates as in 2020-03-13."
    return f"Give {' or '.join(dict.fromkeys(layouts))}."


def time_of_day(match: re.Match[str]) -> datetime.timedelta:
    """The time since midnight in a match of `TIME_OF_DAY`."""
    hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
    return datetime.timedelta(hours=hour, minutes=int(match[2]), seconds=float((match[3] or "0").replace(",", ".")))


def _layout(text: str, order: str) -> str:
    """The layout of a date whose day, month and year come in this order."""
    fields = list(order)

    def code(part: re.Match[str]) -> str:
        if not part[0].isdecimal():
            for name in ("%a", "%A", "%b", "%B"):
                with contextlib.suppress(ValueError):
                    datetime.datetime.strptime(part[0], name)
                    return name if name in ("%a", "%A") or fields.pop(0) == "m" else "%?"
            return part[0]
        field = fields.pop(0) if fields else "?"
        return "%Y" if field == "y" and len(part[0]) == 4 else f"%{field}"

    return re.sub(r"\d+|[^\W\d_]+", code, text)


def _by_format(cell: Cell, date_format: str) -> datetime.datetime:
    if isinstance(cell, datetime.datetime):
        return cell
    text = as_text(cell)
    if date_format == "excel":
        return _EXCEL_EPOCH + datetime.timedelta(seconds=round(86400 * float(text.replace(",", "."))))
    try:
        date = pd.Timestamp(datetime.datetime.strptime(text, date_format)).tz_localize(None)
    except ValueError:
        clock = TIME_OF_DAY.search(text.casefold())
        if clock is None or "%H" in date_format:
            raise
        return _by_format(text[: clock.start()], date_format) + time_of_day(clock)
    if "%y" in date_format and date.year > datetime.date.today().year + 1:
        date -= pd.DateOffset(years=100)
    is_month = re.search("%[mbB]", date_format) and "%d" not in date_format
    return date + pd.offsets.MonthEnd(0) if is_month else date
