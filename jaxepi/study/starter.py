"""The starter study."""

from importlib import resources
from pathlib import Path

import jaxepi as je
from jaxepi.errors import InputError


def write_starter(folder: Path) -> None:
    """Write a study and its data into `folder`. Nothing is ever overwritten."""
    files = {
        folder / "study.toml": resources.files("jaxepi.study").joinpath("templates/study.toml").read_text("utf-8"),
        folder / "flu.csv": je.datasets.load("boarding_school_flu_1978")[["day", "in_bed"]].to_csv(
            index=False, lineterminator="\n"
        ),
    }
    for path in files:
        if path.exists():
            raise InputError(f"{path} already exists, and was left as it is. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_text(text, encoding="utf-8")
