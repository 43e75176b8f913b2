"""Times as people write them: numbers, dates, timestamps, weeks and months."""

import datetime
import re

import epiweeks
import pandas as pd

from jaxepi.data.numerals import parse_numbers, proven_marks, readings
from jaxepi.data.table import Cell, Column, as_text, fold, is_missing

WEEK_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?,?")
_TIME_OF_DAY = re.compile(
    r"(?:t|,? |, ?)(?:at )?([01]?\d|2[0-3]):([0-5]\d)"
    r"(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt)? ?(?:[-+]\d\d(?::?\d\d)?)?$"
)
_WEEK_WORD = r"(?:epi ?week|week|wk|ew|kw|se|w|s)[ .-]?"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-/_, ]*{_WEEK_WORD}(?P<week>\d\d?)"),
    re.compile(rf"{_WEEK_WORD}(?P<week>\d\d?)(?:[-/_, ]+| of )(?P<year>\d{{4}})"),
)
_BARE_WEEKS = (
    re.compile(r"(?P<year>(?:18|19|20)\d\d)[-/_. ]?(?P<week>\d\d?)"),
    re.compile(r"(?P<week>\d\d?)[-/_. ](?P<year>\d{4})"),
)
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")


def looks_like_time(cell: Cell) -> bool:
    """Whether a cell was meant as a time, even a mistyped one: it has a digit and few words besides a date's."""
    if not isinstance(cell, str):
        return True
    words = re.findall(r"[^\W\d]{3,}", _WEEKDAY.sub("", cell.casefold()))
    return (
        bool(re.match(r"[-+]?[\w.]", cell) and re.search(r"\d", cell)) and sum(not _month(each) for each in words) < 2
    )


def parse_times(
    column: Column,
    notices: list[str],
    *,
    date_format: str | None,
    weeks: str | None,
    decimal: str | None = None,
) -> pd.Index:
    """A column with no missing cell as numbers or dates. A week or a month is dated by its last day."""
    texts = [as_text(cell).casefold() for cell in column.cells]
    if date_format is not None:
        return _as_index([_by_format(column, at, date_format) for at in range(len(texts))])
    patterns = _WEEKS + _BARE_WEEKS * (weeks is not None or "week" in fold(column.name))
    matches = [next(filter(None, (each.fullmatch(text) for each in patterns)), None) for text in texts]
    if 2 * sum(map(bool, matches)) > len(texts):
        if None in matches:
            raise column.error(matches.index(None), "is not a week like the other rows. Correct it.")
        is_iso = all(re.fullmatch(r"\d{4}-?w\d\d?", text) for text in texts)
        system = _week_system(column, weeks, notices, is_iso_notation=is_iso)
        return _as_index(
            [_week_end(column, at, int(m["year"]), int(m["week"]), system) for at, m in enumerate(matches) if m]
        )
    is_number = [
        bool(readings(cell)) and not re.fullmatch(r"(18|19|20)\d{6}", text)
        for cell, text in zip(column.cells, texts, strict=True)
    ]
    if 2 * sum(is_number) <= len(texts):
        return _as_index(_parse_dates(column, texts))
    if not all(is_number):
        raise column.error(
            is_number.index(False), "is not a number like the other times. Correct it, or use `skip_rows`."
        )
    times = parse_numbers(column, notices, marks={decimal} if decimal else proven_marks(column.cells), replace={})
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", text) for text in texts):
        raise column.error(
            0,
            'looks like a year and a week or month. Give `weeks="iso"`, `weeks="mmwr"` or `date_format="%Y%m"`.',
        )
    if "date" in fold(column.name) and ((times > 10_000) & (times < 80_000)).all():
        raise column.error(0, 'looks like a spreadsheet\'s number for a date. Give `date_format="excel"`.')
    return pd.Index(times.astype(int) if (times % 1 == 0).all() and abs(times).max() < 2**53 else times)


def parse_year_and_week(years: Column, numbers: Column, weeks: str | None, notices: list[str]) -> pd.Index:
    """The last day of each week."""

    def whole(column: Column, at: int, pattern: str, kind: str) -> int:
        cell = column.cells[at]
        for text in map(as_text, [cell, *readings(cell).values()]):
            if match := re.fullmatch(pattern, text.casefold()):
                return int(match[1])
        raise column.error(at, f"is not a {kind}. `time` takes the year column, then the week column.")

    pairs = [
        (
            whole(years, at, r"([12]\d{3})", "year"),
            whole(numbers, at, rf"(?:{_WEEK_WORD})?(\d\d?)", "week"),
        )
        for at in range(len(years.cells))
    ]
    if "month" in fold(numbers.name):
        raise numbers.error(
            0, "is a month, but `time` takes a year and a week. Write months in one column, as 2020-01."
        )
    system = _week_system(numbers, weeks, notices)
    return _as_index([_week_end(numbers, at, *pair, system) for at, pair in enumerate(pairs)])


def parse_optional_times(
    column: Column, notices: list[str], *, date_format: str | None, weeks: str | None = None
) -> pd.Series:
    """The times of the cells that are not missing, indexed by position."""
    known = [at for at, cell in enumerate(column.cells) if not is_missing(cell)]
    part = column._replace(rows=[column.rows[at] for at in known], cells=[column.cells[at] for at in known])
    return pd.Series(parse_times(part, notices, date_format=date_format, weeks=weeks), index=known)


def _as_index(dates: list[datetime.datetime]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(dates).as_unit("us")


def _week_system(column: Column, weeks: str | None, notices: list[str], *, is_iso_notation: bool = False) -> str:
    named = next((system for system in WEEK_SYSTEMS if system in fold(column.name)), None)
    if not (weeks or named or (is_iso_notation and "epi" not in fold(column.name))):
        notices.append(
            'Read the weeks as ISO weeks, Monday to Sunday. Give `weeks="iso"` or `weeks="mmwr"` to settle it.'
        )
    return weeks or named or "iso"


def _week_end(column: Column, at: int, year: int, week: int, system: str) -> datetime.datetime:
    try:
        return pd.Timestamp(epiweeks.Week(year, week, WEEK_SYSTEMS[system]).enddate())
    except ValueError:
        raise column.error(
            at,
            f'is not a week of {year} in the {system.upper()} calendar. Check it, and `weeks` ("iso" or "mmwr").',
        ) from None


def _by_format(column: Column, at: int, date_format: str) -> datetime.datetime:
    cell = column.cells[at]
    if isinstance(cell, datetime.datetime):
        return cell
    try:
        if date_format == "excel":
            return (_EXCEL_EPOCH + pd.Timedelta(days=float(as_text(cell).replace(",", ".")))).round("s")
        date = pd.Timestamp(datetime.datetime.strptime(as_text(cell), date_format)).tz_localize(None)
    except (ValueError, OverflowError, re.error):
        match = _TIME_OF_DAY.search(as_text(cell).casefold())
        if match is None or "%H" in date_format:
            raise column.error(at, f"does not fit `date_format={date_format!r}`. Correct one of them.") from None
        day = column._replace(rows=[column.rows[at]], cells=[as_text(cell)[: match.start()]])
        return _by_format(day, 0, date_format) + _time_of_day(match)
    if "%y" in date_format and date.year > datetime.date.today().year + 1:
        date -= pd.DateOffset(years=100)
    is_month = re.search("%[mbB]", date_format) and "%d" not in date_format
    return date + pd.offsets.MonthEnd(0) if is_month else date


def _parse_dates(column: Column, texts: list[str]) -> list[datetime.datetime]:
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
            mark = re.findall(r"\D+", texts[at])[0]
            raise column.error(
                at,
                "can be read day first or month first. "
                f'Give `date_format="%d{mark}%m{mark}%Y"` or `date_format="%m{mark}%d{mark}%Y"`.',
            )
    return [each[fitting[0]] for each in options]


def _date_readings(column: Column, at: int, text: str) -> dict[str, datetime.datetime]:
    """The date that a cell means if the file puts the day first ("dmy") and if it puts the month first ("mdy")."""
    clock = _TIME_OF_DAY.search(text)
    text = _WEEKDAY.sub("", text[: clock.start()] if clock else text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]", " ", text))
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    digits = [each for each in parts if each.isdecimal()]
    named = [_month(each) for each in parts if not each.isdecimal()]
    years = [each for each in digits if len(each) == 4]
    rest = [int(each) for each in digits if len(each) < 3]
    orders: dict[str, list[int]] = {}
    if len(parts) == 3 and not years and len(rest) >= 2 and all(named):
        raise column.error(
            at, 'has a two-digit year. Give its layout, such as `date_format="%d/%m/%y"` or `"%d-%b-%y"`.'
        )
    if len(years) == 1 and len(parts) == 1 + len(rest) + len(named) in (2, 3) and len(named) < 2:
        is_settled = named or parts[0] == years[0] or len(parts) == 2
        orders = {"mdy": named + rest, "dmy": named + rest if is_settled else rest[::-1]}
    dates = {}
    for order, (month, *day) in orders.items():
        try:
            date = pd.Timestamp(int(years[0]), month, day[0] if day else 1)
            dates[order] = (
                date + (_time_of_day(clock) if clock else datetime.timedelta())
                if day
                else date + pd.offsets.MonthEnd(0)
            )
        except ValueError:
            continue
    if not dates:
        raise column.error(
            at,
            "is not a date. Correct it, give `date_format` or `weeks`, or leave the row out with `skip_rows`.",
        )
    return dates


def _month(word: str) -> int:
    """The number of the month that an English word names or abbreviates, or 0."""
    return next((at for at, name in enumerate(_MONTHS, 1) if len(word) > 2 and name.startswith(word)), 0)


def _time_of_day(match: re.Match[str]) -> datetime.timedelta:
    hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
    return datetime.timedelta(hours=hour, minutes=int(match[2]), seconds=float((match[3] or "0").replace(",", ".")))
