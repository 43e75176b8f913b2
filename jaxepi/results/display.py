"""A result on one screen: its answer, as much of its summary as fits, and its checks."""

import html

import pandas as pd

from jaxepi.results.checks import Checks
from jaxepi.results.digits import PLACES, row_digits

_MOST_ROWS = 20  # of a table that is shown whole
_ROWS_OF_A_LONG_TABLE = 6  # half from each end
_MOST_COLUMNS = 10
_MOST_CHECKS = 6  # beyond which those that passed are only named
_DIGITS = 5
_FIGURES = f"{{:.{_DIGITS}g}}".format


def as_plain_text(headline: str, table: pd.DataFrame, checks: Checks, interval: str = "") -> str:
    """For a terminal. `interval` says what the columns `low` and `high` are the ends of."""
    shown = _precise(table).to_string(float_format=_FIGURES, max_rows=_rows(table), max_cols=_MOST_COLUMNS)
    lines = [headline, shown, _note(table, interval), *(line for line, _ in _check_lines(checks))]
    return "\n".join(line for line in lines if line)


def as_html(headline: str, table: pd.DataFrame, checks: Checks, interval: str = "") -> str:
    """For a notebook."""
    shown = _precise(table).to_html(float_format=_FIGURES, max_rows=_rows(table), max_cols=_MOST_COLUMNS)
    if note := _note(table, interval):
        shown += f"<p>{note}</p>"
    items = "".join(
        f'<li style="{"" if passed else "color: #c23b00; font-weight: bold"}">{html.escape(line)}</li>'
        for line, passed in _check_lines(checks)
    )
    return f'<div class="tex2jax_ignore"><p>{html.escape(headline)}</p>{shown}<ul>{items}</ul></div>'


def _rows(table: pd.DataFrame) -> int:
    return _MOST_ROWS if len(table) <= _MOST_ROWS else _ROWS_OF_A_LONG_TABLE


def _precise(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with text for the numbers whose intervals need more than the usual digits."""
    digits = row_digits(table, _DIGITS)
    if (digits == _DIGITS).all():
        return table
    places = table.filter(PLACES).select_dtypes("number")
    texts = {name: [f"{cell:.{own}g}" for cell, own in zip(places[name], digits, strict=True)] for name in places}
    return table.assign(**texts)


def _note(table: pd.DataFrame, interval: str) -> str:
    rows, columns = table.shape
    notes = [f"low to high is the {interval} interval."] if interval and "low" in table else []
    if rows > _MOST_ROWS or columns > _MOST_COLUMNS:
        notes.append(f"summary() has the whole table, {rows:,} by {columns:,}.")
    return " ".join(notes)


def _check_lines(checks: Checks) -> list[tuple[str, bool]]:
    """Each line, and whether it tells of a pass. A failure is never left out."""
    passed = [check.name for check in checks if check.passed]
    if len(checks) <= _MOST_CHECKS or not passed:
        return [(str(check), check.passed) for check in checks]
    return [(f"passed  {', '.join(passed)}", True), *((str(check), False) for check in checks.failed)]
