"""Running a study's stages in order, and writing what they give."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jaxepi as je
from jaxepi.results.storage import replacing
from jaxepi.study.report import render_report, row_label
from jaxepi.study.schema import within
from jaxepi.study.stages import Study

SUMMARY_FORMAT = 1


def run_study(study: Study, out: Path, announce: Callable[[str, je.Result], None]) -> dict[str, je.Result]:
    """Run every stage, and write `<stage>.nc`, `summary.json` and `report.html` in `out`.

    Each result is saved as soon as it exists. If a stage fails, the summary and report cover those before it.
    """
    results: dict[str, je.Result] = {}
    out.mkdir(parents=True, exist_ok=True)
    try:
        for name, stage in study.stages.items():
            with within(f"[stages.{name}]"):
                result = stage.run(results)
            result.save(out / f"{name}.nc")
            results[name] = result
            announce(name, result)
    finally:
        if results:
            _write(out / "summary.json", json.dumps(summary_of(study, results), indent=2, allow_nan=False))
            _write(out / "report.html", render_report(study, results))
    return results


def summary_of(study: Study, results: Mapping[str, je.Result]) -> dict[str, Any]:
    """The headline figures, tables and checks of each stage. A figure that is not finite becomes null."""

    def stage(name: str, result: je.Result) -> dict[str, Any]:
        table = result.summary()
        return result.facts | {
            "file": f"{name}.nc",
            "headline": result.headline,
            **{key: getattr(result, key) for key in ("params", "aic") if hasattr(result, key)},
            "summary": table.set_axis(list(map(row_label, table.index))).to_dict("index"),
            "checks": [vars(check) for check in result.checks],
        }

    return _for_json(
        {
            "format": SUMMARY_FORMAT,
            "title": study.title,
            "complete": len(results) == len(study.stages),
            "passed": all(result.checks.passed for result in results.values()),
            "stages": {name: stage(name, result) for name, result in results.items()},
        }
    )


def _for_json(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def _write(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
