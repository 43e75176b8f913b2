"""The self-contained HTML report."""

import math
import numbers
from collections.abc import Mapping

import pandas as pd

import jaxepi as je
from jaxepi.results.base import interval_kind
from jaxepi.results.digits import PLACES, row_digits
from jaxepi.results.pages import as_png, template
from jaxepi.study.pipeline import Study

_DIGITS = 4


def render_report(study: Study, results: Mapping[str, je.Result], stopped: str = "") -> str:
    """A page that leads with any failed check and the estimates, and needs nothing but itself."""
    return template("jaxepi.study", "report.html").render(
        study=study,
        results=results,
        stopped=stopped,
        missing=[name for name in study.stages if name not in results],
        failed=[(name, check) for name, result in results.items() for check in result.checks.failed],
        estimates=[(name, result, row) for name, result in results.items() for row in _estimates(result)],
        images=_images,
        as_text=_as_text,
        row_label=row_label,
    )


def _estimates(result: je.Result) -> list[tuple[object, ...]]:
    """Label, value, low, high and the kind of interval, for each row of a result that has them."""
    table = result.summary()
    centre = next((name for name in ("estimate", "median") if name in table), None)
    if centre is None or "estimated" not in result.facts or isinstance(table.index, pd.MultiIndex):
        return []
    texts = _as_text(table)
    if "low" not in table:
        return [(label, value, "–", "–", "") for label, value in texts[centre].items()]
    return [(label, row[centre], row["low"], row["high"], interval_kind(result)) for label, row in texts.iterrows()]


def _images(result: je.Result) -> dict[str, str]:
    return {title: as_png(figure) for title, figure in result.figures().items()}


def row_label(key: object) -> str:
    """The label of a table's row, as text."""
    return ", ".join(str(each).removesuffix(" 00:00:00") for each in (key if isinstance(key, tuple) else [key]))


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    cells = [
        [_number(cell, digits if name in PLACES else _DIGITS) for name, cell in zip(table.columns, row, strict=True)]
        for row, digits in zip(table.itertuples(index=False), row_digits(table, _DIGITS), strict=True)
    ]
    return pd.DataFrame(cells, table.index, table.columns)


def _number(value: object, digits: int) -> str:
    if not isinstance(value, numbers.Real):
        return "–" if value is pd.NaT else str(value).removesuffix(" 00:00:00")
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "open"
    return f"{value:,.0f}" if 10.0**digits <= abs(float(value)) < 1e12 else f"{value:.{digits}g}"
