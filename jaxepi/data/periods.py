"""Numbered weeks and months: which of the two they are, and in which calendar."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import epiweeks
import pandas as pd

from jaxepi.data.headers import hinted_period, hints_at_epi_weeks, named_calendar
from jaxepi.data.numerals import readings
from jaxepi.data.table import TableColumn, as_text, date_index

WEEK_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}

Numbered = tuple[int, int]  # a year, and a week or a month of it

_AS_WEEKS = '`weeks="iso"` (Monday to Sunday) or `weeks="mmwr"` (Sunday to Saturday)'
_WEEK_WORD = r"(?:epi ?week|week|woche|semaine|semana|settimana|wk|ew|kw|se|w|s)[ .-]?"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-/_, ]*{_WEEK_WORD}(?P<number>\d\d?)"),
    re.compile(rf"{_WEEK_WORD}(?P<number>\d\d?)(?:[-/_, ]+| of )(?P<year>\d{{4}})"),
)
_BARE = (
    re.compile(r"(?P<year>1[5-9]\d\d|20\d\d)(?P<mark>[-/_. ])(?P<number>\d\d?)"),
    re.compile(r"(?P<number>\d\d?)(?P<mark>[-/_. ])(?P<year>\d{4})"),
)
_JOINED = re.compile(r"(?P<year>(?:18|19|20)\d\d)(?P<mark>)(?P<number>\d\d?)")
_LAST_NUMBERS = (12, 28, 29, 30, 31, 52, 53, 365, 366)  # after which months, days and weeks start again


class Periods(NamedTuple):
    """The last day of each period, and their kind: "month", or the calendar of weeks."""

    ends: pd.DatetimeIndex
    kind: str


def parse_periods(column: TableColumn, weeks: str | None, decimal: str | None) -> Periods | None:
    """A column of weeks or numbered months, such as 2021-W03 or 2021-03. None if it holds other times."""
    texts = [as_text(cell).casefold() for cell in column.cells]
    hint = hinted_period(column.name)
    patterns = [*_WEEKS, *_BARE, _JOINED] if weeks or hint == "week" else [*_WEEKS, *_BARE]
    found = {text: next(filter(None, (each.fullmatch(text) for each in patterns)), None) for text in set(texts)}
    matches = [match for text in texts if (match := found[text])]
    if 2 * len(matches) <= len(texts):
        return None
    pairs, *others = _numbered(matches)
    has_word = any(match.re in _WEEKS for match in matches)
    is_decimal = not has_word and all(match["mark"] == "." for match in matches)
    if is_decimal and not (weeks or hint == "week") and not _are_periods(column, pairs, len(texts), decimal):
        return None
    if len(matches) < len(texts):
        odd = next(at for at, text in enumerate(texts) if not found[text])
        raise column.error(odd, f"is not a week or a month like the other rows. Correct it, or {column.way_out}.")
    if others:
        odd = next(at for at, pair in enumerate(pairs) if pair != others[0][at])
        raise column.error(odd, "may have lost a last 0 in a spreadsheet. Write the times as in 2021-01 and 2021-10.")
    if not (weeks or has_word):
        first = matches[0]
        layout = f"%Y{first['mark']}%m" if first.start("year") == 0 else f"%m{first['mark']}%Y"
        _refuse_seasons(column, pairs, layout)
        if _are_months(column, pairs, layout):
            return _months(column, pairs)
    is_iso_notation = all(re.fullmatch(r"\d{4}-?w\d\d?", text) for text in found)
    return _weeks(column, pairs, weeks or _calendar(column, column.name, pairs, is_iso_notation))


def parse_year_and_number(
    years: TableColumn, numbers: TableColumn, *, date_format: str | None, weeks: str | None
) -> pd.DatetimeIndex:
    """The last day of each week or month, from a column of years and one of their numbers."""

    def whole(column: TableColumn, at: int, pattern: str, kind: str) -> int:
        cell = column.cells[at]
        for text in map(as_text, [cell, *readings(cell).values()]):
            if match := re.fullmatch(pattern, text.casefold()):
                return int(match[1])
        raise column.error(at, f"is not a {kind}. `time` takes the year column, then that of the week or month.")

    pairs = [
        (whole(years, at, r"([12]\d{3})", "year"), whole(numbers, at, rf"(?:{_WEEK_WORD})?(\d\d?)", "week or month"))
        for at in range(len(years.cells))
    ]
    is_week = weeks or not all(map(readings, numbers.cells))
    if not is_week and ("%m" in (date_format or "") or _are_months(numbers, pairs, "%m")):
        return _months(numbers, pairs).ends
    return _weeks(numbers, pairs, weeks or _calendar(numbers, f"{years.name} {numbers.name}", pairs, False)).ends


def refuse_restart(column: TableColumn, pairs: Sequence[tuple[int, float]]) -> None:
    """Refuse numbers that run 51, 52, 1, 2 within one year, since sorting would put January before December."""
    for at in range(1, len(pairs)):
        (year, last), following = pairs[at - 1 : at + 1]
        if last not in _LAST_NUMBERS or following != (year, 1):
            continue
        is_run = (year, last - 1) in pairs[max(at - 2, 0) : at] or (year, 2) in pairs[at : at + 2]
        if not is_run:
            continue
        if following not in pairs[:at] and (year, last) not in pairs[at:]:
            raise column.error(
                at,
                f"follows {last:g}, so the count starts again but no year says so. Write dates, or give each row "
                "the year that it falls in, and name both columns in `time`.",
            )
        return


def _numbered(matches: Sequence[re.Match[str]]) -> list[list[Numbered]]:
    """Each year and number, in each way that they can be read. A spreadsheet saves week 2021.10 as 2021.1."""
    plain = [(int(match["year"]), int(match["number"])) for match in matches]
    padded = [(int(match["year"]), int(re.sub("^([1-5])$", r"\g<1>0", match["number"]))) for match in matches]
    if plain == padded or not all(re.fullmatch(r"\d{4}\.(\d|\d[1-9])", match[0]) for match in matches):
        return [plain]
    if any(match["number"].startswith("0") for match in matches):
        return [padded]
    return [each for each in (plain, padded) if _is_unbroken(each)][:1] or [plain, padded]


def _is_unbroken(pairs: Sequence[Numbered]) -> bool:
    following = itertools.pairwise(sorted(set(pairs)))
    return all(later in ((year, number + 1), (year + 1, 1)) for (year, number), later in following)


def _are_periods(column: TableColumn, pairs: Sequence[Numbered], rows: int, decimal: str | None) -> bool:
    """Whether times such as 2021.03 number weeks or months, and are not decimal years."""
    ordered = sorted(set(pairs))
    steps = [later[1] - earlier[1] for earlier, later in itertools.pairwise(ordered)]
    has_hundredths = any(re.search(r"\.\d\d", as_text(cell)) for cell in column.cells)
    if len(pairs) < rows or not has_hundredths or 2 * steps.count(1) < max(len(steps), 1):
        return False
    if not all(1 <= number <= 53 for _, number in ordered):
        return False
    if hinted_period(column.name) or any(_turns_year(ordered, last) for last in (12, 52, 53)):
        return True
    if decimal:
        return False
    raise column.error(
        0, f'may be a decimal year, a month or a week. Give `decimal="."`, `date_format="%Y.%m"`, {_AS_WEEKS}.'
    )


def _refuse_seasons(column: TableColumn, pairs: Sequence[Numbered], layout: str) -> None:
    if len(set(pairs)) > 1 and all(number == (year + 1) % 100 for year, number in pairs):
        repair = f' If they are months, give `date_format="{layout}"`.' if max(n for _, n in pairs) <= 12 else ""
        raise column.error(0, f"looks like a season that spans two years. Write each one's last day.{repair}")


def _turns_year(pairs: Sequence[Numbered], last: int) -> bool:
    """Whether some year ends at the number `last` and is followed by number 1 of the next."""
    known = set(pairs)
    longer = {year for year, number in known if number > last}
    return any(number == last and (year + 1, 1) in known and year not in longer for year, number in known)


def _are_months(column: TableColumn, pairs: Sequence[Numbered], layout: str) -> bool:
    """Whether the numbers are of months, by how they run or else by the header."""
    hint = hinted_period(column.name)
    either = f'Give `date_format="{layout}"` for months, or {_AS_WEEKS}.'
    if beyond := [at for at, (_, number) in enumerate(pairs) if number > 12]:
        # One number far from the others may be a mistyped month. Weeks come to it step by step.
        numbers = {number for _, number in pairs}
        is_stray = len(beyond) == 1 and len(pairs) > 1 and (pairs[beyond[0]][1] - 1) not in numbers
        if hint == "month" or (hint is None and is_stray and pairs[beyond[0]][1] < 52):
            raise column.error(beyond[0], f"is not a month. Correct it, or for weeks give {_AS_WEEKS}.")
        return False
    if _turns_year(pairs, 12):
        if hint == "week":
            raise column.error(0, f"is headed as a week, but 1 follows 12 as months do. {either}")
        return True
    if hint is None:
        raise column.error(0, f"can be read as a month or as a week. {either}")
    return hint == "month"


def _calendar(column: TableColumn, header: str, pairs: Sequence[Numbered], is_iso_notation: bool) -> str:
    """The calendar that the header names, the only one with the file's weeks 53, or that of the notation."""
    if named := named_calendar(header):
        return named
    long_years = {year for year, number in pairs if number == 53}
    fitting = [
        name
        for name, system in WEEK_SYSTEMS.items()
        if all(epiweeks.Year(year, system).totalweeks() == 53 for year in long_years)
    ]
    if len(fitting) == 1:
        return fitting[0]
    if is_iso_notation and not hints_at_epi_weeks(header):
        return "iso"
    raise column.error(0, f"is a week, but nothing says of which calendar. Give {_AS_WEEKS}.")


def _weeks(column: TableColumn, pairs: Sequence[Numbered], calendar: str) -> Periods:
    refuse_restart(column, pairs)
    ends = {}
    for pair in dict.fromkeys(pairs):
        try:
            ends[pair] = datetime.datetime.combine(
                epiweeks.Week(*pair, WEEK_SYSTEMS[calendar]).enddate(), datetime.time()
            )
        except ValueError:
            raise column.error(
                pairs.index(pair),
                f"is not a week of {pair[0]} in the {calendar.upper()} calendar. "
                'Check it, and `weeks` ("iso" or "mmwr").',
            ) from None
    return Periods(date_index([ends[pair] for pair in pairs]), calendar)


def _months(column: TableColumn, pairs: Sequence[Numbered]) -> Periods:
    refuse_restart(column, pairs)
    for at, (_, month) in enumerate(pairs):
        if not 1 <= month <= 12:
            raise column.error(at, f"is not a month. Correct it, or {column.way_out}.")
    return Periods(date_index([datetime.datetime(*pair, 1) for pair in pairs]) + pd.offsets.MonthEnd(0), "month")
