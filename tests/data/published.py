"""Published data for tests, which never download: they skip when the files are not at hand."""

import functools
import os
from pathlib import Path

import pytest

import jaxepi as je

_load = functools.cache(je.datasets.load)


def data_folder():
    if not os.environ.get("JAXEPI_DATA"):
        pytest.skip("JAXEPI_DATA does not name a folder of the published files, and tests never download")
    return Path(os.environ["JAXEPI_DATA"])


def dataset(name):
    if je.datasets.catalog().loc[name, "url"]:
        data_folder()
    return _load(name).copy()


def reference_file(name):
    """A table computed independently, with R, and kept beside the JAXEPI_DATA folder."""
    path = data_folder().parent / name
    if not path.is_file():
        pytest.skip(f"the reference table {name} is not beside the JAXEPI_DATA folder")
    return path
