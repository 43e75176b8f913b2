"""Times as people write them: numbers, dates and timestamps."""

import datetime
import re

import numpy as np
import pandas as pd

from jaxepi.data.date_formats import TIME_OF_DAY, format_advice, parse_by_format, time_of_day
from jaxepi.data.headers import hints_at_dates
from jaxepi.data.numerals import parse_numbers, proven_marks, readings
from jaxepi.data.periods import parse_periods
from jaxepi.data.table import Cell, TableColumn, as_text, date_index, is_missing

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?,?")
_SPREADSHEET_DAYS = (32_874, 54_789)  # the years 1990 to 2049


def foreign_words(cell: Cell) -> list[str]:
    """The words in a cell that are no part of a date."""
    if not isinstance(cell, str):
        return []
    text = re.sub("[年月日]", " ", _WEEKDAY.sub("", cell.casefold()))
    words = re.findall(r"[^\W\d_]+", text)
    return [word for word in words if (len(word) > 2 or not word.isascii()) and not _month(word)]


def looks_like_time(cell: Cell) -> bool:
    """Whether a cell was meant as a time, even a mistyped one: it has a digit and few words besides a date's."""
    if not isinstance(cell, str):
        return True
    words = re.findall(r"[^\W\d]{3,}", _WEEKDAY.sub("", cell.casefold()))
    return (
        bool(re.match(r"[-+]?[\w.]", cell) and re.search(r"\d", cell)) and sum(not _month(each) for each in words) < 2
    )


def parse_times(
    column: TableColumn,
    notices: list[str],
    *,
    date_format: str | None,
    weeks: str | None,
    decimal: str | None = None,
) -> pd.Index:
    """A column with no missing cell as numbers or dates. A week or a month is dated by its last day."""
    if date_format is not None:
        return parse_by_format(column, date_format)
    if periods := parse_periods(column, weeks, decimal):
        return periods.ends
    texts = [as_text(cell).casefold() for cell in column.cells]
    is_number = [
        bool(readings(cell)) and not re.fullmatch(r"(18|19|20)\d{6}", text)
        for cell, text in zip(column.cells, texts, strict=True)
    ]
    if 2 * sum(is_number) <= len(texts):
        return date_index(_parse_dates(column, texts))
    if not all(is_number):
        raise column.error(
            is_number.index(False), f"is not a number like the other times. Correct it, or {column.way_out}."
        )
    times = parse_numbers(column, notices, marks={decimal} if decimal else proven_marks(column.cells), replace={})
    _question_numbers(column, texts, times, notices)
    return pd.Index(times.astype(int) if (times % 1 == 0).all() and abs(times).max() < 2**53 else times)


def known_part(column: TableColumn) -> tuple[TableColumn, list[int]]:
    """The cells that are not missing, and their positions."""
    known = [at for at, cell in enumerate(column.cells) if not is_missing(cell)]
    return column._replace(rows=[column.rows[at] for at in known], cells=[column.cells[at] for at in known]), known


def parse_optional_times(
    column: TableColumn,
    notices: list[str],
    *,
    date_format: str | None,
    weeks: str | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """The times of the cells that are not missing, indexed by position."""
    part, known = known_part(column)
    return pd.Series(parse_times(part, notices, date_format=date_format, weeks=weeks, decimal=decimal), index=known)


def _question_numbers(column: TableColumn, texts: list[str], times: np.ndarray, notices: list[str]) -> None:
    """Refuse numbers that are calendar times in disguise, or tell of it where they may be."""
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", text) for text in texts):
        as_months = ' or `date_format="%Y%m"`' if (times % 100 <= 12).all() else ""
        raise column.error(
            0, f'looks like a year and a week or month. Give `weeks="iso"` or `weeks="mmwr"`{as_months}.'
        )
    if hints_at_dates(column.name) and ((times > 10_000) & (times < 80_000)).all():
        raise column.error(0, 'looks like a spreadsheet\'s number for a date. Give `date_format="excel"`.')
    if ((times >= _SPREADSHEET_DAYS[0]) & (times <= _SPREADSHEET_DAYS[1])).all():
        notices.append(
            f"Read {texts[0]} in column {column.name!r} as a number; "
            'if it is a spreadsheet\'s date, give `date_format="excel"`.'
        )


def _parse_dates(column: TableColumn, texts: list[str]) -> list[datetime.datetime]:
    """Dates in the one order of day and month that fits every row."""
    found = {}
    for at, text in enumerate(texts):
        if text not in found:
            found[text] = _date_readings(column, at, text)
    options = [found[text] for text in texts]
    fitting = [order for order in ("dmy", "mdy") if all(order in each for each in options)]
    if not fitting:
        lacking = [[at for at, each in enumerate(options) if order not in each] for order in ("dmy", "mdy")]
        odd, usual = sorted(lacking, key=len)
        raise column.error(
            odd[0],
            f"has day and month in another order than {texts[usual[0]]!r} in row {column.rows[usual[0]]}. Correct one.",
        )
    for at, each in enumerate(options):
        if each[fitting[0]] != each[fitting[-1]]:
            raise column.error(at, f"can be read day first or month first. {format_advice(column, at)}")
    return [each[fitting[0]] for each in options]


def _date_readings(column: TableColumn, at: int, text: str) -> dict[str, datetime.datetime]:
    """The date that a cell means if the file puts the day first ("dmy") and if it puts the month first ("mdy")."""
    clock = TIME_OF_DAY.search(text)
    text = _WEEKDAY.sub("", text[: clock.start()] if clock else text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]", " ", text))
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    digits = [each for each in parts if each.isdecimal()]
    named = [_month(each) for each in parts if not each.isdecimal()]
    years = [each for each in digits if len(each) == 4]
    rest = [int(each) for each in digits if len(each) < 3]
    orders: dict[str, list[int]] = {}
    if len(parts) == 3 and not years and len(rest) >= 2 and all(named):
        raise column.error(at, f"has a two-digit year. {format_advice(column, at)}")
    if len(years) == 1 and len(parts) == 1 + len(rest) + len(named) in (2, 3) and len(named) < 2:
        is_settled = named or parts[0] == years[0] or len(parts) == 2
        orders = {"mdy": named + rest, "dmy": named + rest if is_settled else rest[::-1]}
    dates = {}
    for order, (month, *day) in orders.items():
        try:
            date = pd.Timestamp(int(years[0]), month, day[0] if day else 1)
            dates[order] = (
                date + (time_of_day(clock) if clock else datetime.timedelta()) if day else date + pd.offsets.MonthEnd(0)
            )
        except ValueError:
            continue
    if not dates:
        raise column.error(at, f"is not a date. Correct it, give `date_format` or `weeks`, or {column.way_out}.")
    return dates


def _month(word: str) -> int:
    """The number of the month that an English word names or abbreviates, or 0."""
    return next((at for at, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)
