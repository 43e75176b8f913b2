"""A study's problem, and the same for each place of a batch."""

import csv
import dataclasses
import functools
import inspect
import tempfile
from pathlib import Path
from typing import Any

import jaxepi as je
from jaxepi.data.files import Row
from jaxepi.data.layout import skip_notes
from jaxepi.data.table import Table, as_text, is_missing, open_table, square
from jaxepi.errors import InputError, unknown_name
from jaxepi.study.build import build_problem, check_arguments, estimate_of, import_file
from jaxepi.study.schema import ProblemTable, ReadyStudyFile, StudyFile, within

_OPENING = ("skip_rows", "sheet", "encoding", "delimiter")


def problem_of(file: StudyFile | ReadyStudyFile, folder: Path, **changes: Any) -> je.Problem:
    """The problem that a file spells out or names. `changes` are arguments for a ready one."""
    if isinstance(file, StudyFile):
        return build_problem(file, folder)
    with within("[problem]"):
        source, colon, name = file.problem.name.rpartition(":")
        module = import_file(folder / source) if colon else je.zoo
        known = [each for each, _ in inspect.getmembers(module, inspect.isfunction) if not each.startswith("_")]
        if name not in known:
            raise unknown_name("function", name, known, f"in {source or 'the zoo'}")
        function, arguments = getattr(module, name), file.problem.arguments | changes
        check_arguments(function, arguments, ProblemTable.model_fields, skip=0)
        if not isinstance(problem := function(**arguments), je.Problem):
            raise InputError(f"{name} must return a Problem, not a {type(problem).__name__}.")
    if not file.estimate:
        return problem
    return problem.replace(estimate=estimate_of(file.estimate))


class Places:
    """The problems that differ in `by`: a column of the data, or an argument of a ready problem."""

    def __init__(self, file: StudyFile | ReadyStudyFile, folder: Path, by: str | None) -> None:
        self.file, self.folder, self.by = file, folder, by
        self.problem = functools.lru_cache(maxsize=4)(self._problem)  # a place's tasks come together

    def names(self) -> list[Any]:
        """Every value of the column, in the order of the data."""
        if isinstance(self.file, ReadyStudyFile):
            raise InputError(f"list the values of `{self.by}` in `places`.")
        table = dataclasses.replace(self._table, notices=[])
        table.keep(self.file.data.arguments.get("where", {}))
        column = table.position(str(self.by))
        names: dict[str, str] = {}
        for name in (as_text(cells[column]) for _, cells in table.rows if not is_missing(cells[column])):
            names.setdefault(name.casefold(), name)
        return list(names.values())

    @functools.cached_property
    def _table(self) -> Table:
        assert isinstance(self.file, StudyFile)
        data, options = self.file.data, self.file.data.arguments
        source = self.folder / data.file if data.file is not None else je.datasets.load(str(data.dataset))
        times = [] if options.get("transpose") else [data.time] if isinstance(data.time, str) else data.time
        table = open_table(source, [*times, str(self.by)], **{key: options[key] for key in _OPENING if key in options})
        if times:
            skip_notes(table, times)
        square(table)
        table.announce()
        return table

    @functools.cached_property
    def _rows_by_cell(self) -> dict[Any, list[Row]]:
        column, groups = self._table.position(str(self.by)), dict[Any, list[Row]]()
        for row in self._table.rows:
            groups.setdefault(row[1][column], []).append(row)
        return groups

    def _cells_of(self, place: Any) -> list[list[Any]]:
        """The rows that `where` would keep, found by trying one row of each spelling."""
        firsts = dataclasses.replace(self._table, rows=[rows[0] for rows in self._rows_by_cell.values()], notices=[])
        firsts.keep({str(self.by): place})
        rows = [row for cell in firsts.column(str(self.by)).cells for row in self._rows_by_cell[cell]]
        return [cells for _, cells in sorted(rows)]

    def _problem(self, place: Any) -> je.Problem:
        if self.by is None:
            return problem_of(self.file, self.folder)
        if isinstance(self.file, ReadyStudyFile):
            return problem_of(self.file, self.folder, **{self.by: place})
        file, where = self.file, self.file.data.arguments.get("where", {}) | {self.by: place}

        def with_data(**changes: Any) -> je.Problem:
            data = file.data.model_copy(update={"where": where} | changes)
            return build_problem(file.model_copy(update={"data": data}), self.folder)

        if not (table := self._table).delimiter:
            return with_data()
        # Parsing the whole file for every place would take time in the square of their number.
        with tempfile.TemporaryDirectory() as scratch:
            part = Path(scratch, Path(str(file.data.file)).name)
            with part.open("w", encoding="utf-8", newline="") as text:
                csv.writer(text, delimiter=table.delimiter).writerows([table.header, *self._cells_of(place)])
            try:
                return with_data(file=str(part), skip_rows=(), encoding="utf-8", delimiter=table.delimiter)
            except InputError:
                return with_data()  # so that the message numbers the rows of the user's own file
