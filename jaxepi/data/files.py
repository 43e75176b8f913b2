"""From a file's bytes to rows of cells."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import charset_normalizer
import python_calamine

from jaxepi.errors import InputError, unknown_name

MAX_BYTES = 100_000_000
MAX_CELLS = 20_000_000
HEAD_ROWS = 200

Row = tuple[int, list[Any]]  # its number as an editor shows it, and its cells

_DELIMITERS = (",", ";", "\t", "|", " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"
_END = "\uffff"


def read_rows(
    path: Path,
    score: Callable[[list[Row]], Any],
    notices: list[str],
    *,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
) -> tuple[list[Row], str | None]:
    """A file's rows and its delimiter. Of the possible delimiters, the one whose first rows `score` best wins."""
    content = _read_bytes(path)
    if content.startswith(_GZIP):
        content = _unzipped(content, path.name)
    if content.startswith((_ZIP, _OLD_EXCEL)):
        return _sheet_rows(content, path.name, sheet, score, notices), None
    text = _decode(content, path.name, encoding, notices)
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text, re.IGNORECASE):
        text = text[declared.end() :]
        delimiter = delimiter or declared[1]
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f'`delimiter` must be one character, such as ";", not {delimiter!r}.')
    head = text[:1_000_000]
    delimiter = delimiter or max(
        _DELIMITERS, key=lambda each: score(list(itertools.islice(_split(head, each, path.name), HEAD_ROWS)))
    )
    _check_cells(path.name, text.count(delimiter) + max(text.count("\n"), text.count("\r")))
    *rows, (number, last) = _split(f"{text}\n{_END}", delimiter, path.name)
    if last != [_END]:
        raise InputError(f"{path.name}, row {number}: a quotation mark is never closed. Close or remove it.")
    return rows, delimiter


def _read_bytes(path: Path) -> bytes:
    if not path.is_file():
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"There is no file at {path}. Give the path of a CSV, TSV or Excel file.")
        raise unknown_name("file", path.name, sorted(each.name for each in path.parent.iterdir()), f"in {path.parent}")
    _check_bytes(path.name, path.stat().st_size, MAX_BYTES)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Is it open in another program?") from None


def _unzipped(content: bytes, name: str) -> bytes:
    """Only as much is unpacked as shows that it is too large."""
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Fetch or compress it again.") from None
    _check_bytes(f"Unpacked in part, {name}", len(content), MAX_BYTES)
    return content


def _check_bytes(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{name} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. "
            "Select the rows you need with pandas or Polars, and pass that frame."
        )


def _check_cells(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{name} spans {cells:,} cells, and the limit is {MAX_CELLS:,}. "
            "Delete stray cells far from the table, or save only the part you need."
        )


def _decode(content: bytes, name: str, encoding: str | None, notices: list[str]) -> str:
    chosen = encoding or _marked_encoding(content) or "utf-8"
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f'Unknown `encoding` {encoding!r}. Give one such as "utf-8" or "cp1252".') from None
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        plausible = [] if chosen != "utf-8" or encoding else list(charset_normalizer.from_bytes(content))
        if not plausible:
            raise InputError(
                f"{name}, row {row}: this is not {chosen} text. "
                "Give its `encoding`, or save it as CSV in UTF-8 or as xlsx."
            ) from None
        is_western = any("cp1252" in each.could_be_from_charset for each in plausible)
        chosen = "cp1252" if is_western else plausible[0].encoding
        text = content.decode(chosen)
        notices.append(f"It is not UTF-8, and was read as {chosen}; if names look wrong, give `encoding`.")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, row {row}: there is a zero byte, which no text has. Save the file as CSV or xlsx.")
    return text


def _marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even = content[0:400:2]
    odd = content[1:400:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else None


def _split(text: str, delimiter: str, name: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: {error}. Look for a quotation mark that is never closed.") from None


def _sheet_rows(
    content: bytes, name: str, sheet: str | None, score: Callable[[list[Row]], Any], notices: list[str]
) -> list[Row]:
    try:
        if content.startswith(_ZIP):
            _check_unpacked_size(content, name)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise unknown_name("sheet", sheet, book.sheet_names, f"in {name}")
        sheets = {
            each: _rows_of(book.get_sheet_by_name(each, load_merged_cells=False))
            for each in ([sheet] if sheet else book.sheet_names)
        }
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV.") from None
    names_found = {each: score(rows[:HEAD_ROWS])[:1] for each, rows in sheets.items() if rows}
    best = [each for each, found in names_found.items() if found == max(names_found.values())]
    if len(best) > 1:
        raise InputError(f"{name} has the sheets {', '.join(best)}. Choose one with `sheet`.")
    if len(names_found) > 1:
        notices.append(f"Read the sheet {best[0]!r}, the only one with the columns asked for.")
    return sheets[best[0]] if best else []


def _rows_of(sheet: python_calamine.CalamineSheet) -> list[Row]:
    """A formula's error is its text, such as "#REF!", as it would be in a CSV file."""
    rows: Any = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    return [
        (number, [cell.value if isinstance(cell, python_calamine.CellError) else cell for cell in cells])
        for number, cells in enumerate(rows, 1)
    ]


def _check_unpacked_size(content: bytes, name: str) -> None:
    """A small workbook can unpack to a vast one, and a sheet is held as the full rectangle that its cells span."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_bytes(f"Unpacked, {name}", sum(each.file_size for each in archive.infolist()), 5 * MAX_BYTES)
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                height = width = 0
                for cell in re.finditer(rb' r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', archive.read(member)):
                    column = sum((letter - 64) * 26**place for place, letter in enumerate(cell[1][::-1]))
                    height = max(height, int(cell[2]))
                    width = max(width, column)
                _check_cells(name, height * width)
