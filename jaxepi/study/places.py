"""A study's problem, and the same for each place of a batch."""

import csv
import dataclasses
import functools
import inspect
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import jaxepi as je
from jaxepi.aliases import Place
from jaxepi.data.labels import Labels, keep
from jaxepi.data.notes import skip_notes
from jaxepi.data.table import Table, open_table, square
from jaxepi.errors import InputError, unknown_name
from jaxepi.study.build import build_problem, check_arguments, estimate_of, import_file
from jaxepi.study.schema import ProblemTable, ReadyStudyFile, StudyFile, within

_OPENING = ("skip_rows", "sheet", "encoding", "delimiter")


def problem_in_file(file: StudyFile | ReadyStudyFile, folder: Path, **changes: object) -> je.Problem:
    """The problem that a file spells out or names. `changes` are arguments for a ready one."""
    if isinstance(file, StudyFile):
        return build_problem(file, folder)
    with within("[problem]"):
        source, colon, name = file.problem.name.rpartition(":")
        module = import_file(folder / source) if colon else je.zoo
        known = [each for each, _ in inspect.getmembers(module, inspect.isfunction) if not each.startswith("_")]
        if name not in known:
            raise unknown_name("function", name, known, f"in {source or 'the zoo'}")
        function = getattr(module, name)
        arguments = file.problem.arguments | changes
        check_arguments(function, arguments, ProblemTable.model_fields, skip=0)
        if not isinstance(problem := function(**arguments), je.Problem | je.Panel):
            raise InputError(f"{name} must return a Problem or a Panel, not a {type(problem).__name__}.")
    if not file.estimate:
        return cast(je.Problem, problem)  # a panel stands in for one, and each method says if it cannot
    return cast(je.Problem, problem.replace(estimate=estimate_of(file.estimate)))


class StudyPlaces:
    """The problems that differ in `by`: a column of the data, or an argument of a ready problem."""

    def __init__(self, file: StudyFile | ReadyStudyFile, folder: Path, by: str | None) -> None:
        self.file = file
        self.folder = folder
        self.by = by
        self.problem = functools.lru_cache(maxsize=4)(self._problem)  # a place's tasks come together

    def names(self) -> Sequence[Place]:
        """Every value of the column, in the order of the data."""
        if isinstance(self.file, ReadyStudyFile):
            raise InputError(f"list the values of `{self.by}` in `places`.")
        table = dataclasses.replace(self._table, notices=[])
        keep(table, self.file.data.arguments.get("where", {}), [*self._keys, str(self.by)])
        return Labels(table, str(self.by), self._keys).names()

    @property
    def _times(self) -> list[str]:
        assert isinstance(self.file, StudyFile)
        data = self.file.data
        if data.arguments.get("transpose"):
            return []
        return [data.time] if isinstance(data.time, str) else data.time

    @property
    def _keys(self) -> list[str]:
        """The columns that tell one place's rows apart."""
        assert isinstance(self.file, StudyFile)
        return [*self._times, *filter(None, [self.file.data.arguments.get("names_from")])]

    @functools.cached_property
    def _table(self) -> Table:
        assert isinstance(self.file, StudyFile)
        data = self.file.data
        options = self.file.data.arguments
        source = self.folder / data.file if data.file is not None else je.datasets.load(str(data.dataset))
        times = self._times
        table = open_table(source, [*times, str(self.by)], **{key: options[key] for key in _OPENING if key in options})
        if times:
            skip_notes(table, times)
        square(table)
        table.announce()
        return table

    @functools.cached_property
    def _labels(self) -> Labels:
        return Labels(self._table, str(self.by), self._keys)

    def _cells_of(self, place: Place) -> list[list[object]]:
        """The rows that `where` would keep."""
        return [self._table.rows[at][1] for at in self._labels.positions(place)]

    def _problem(self, place: Place) -> je.Problem:
        if self.by is None:
            return problem_in_file(self.file, self.folder)
        if isinstance(self.file, ReadyStudyFile):
            return problem_in_file(self.file, self.folder, **{self.by: place})
        file = self.file
        where = self.file.data.arguments.get("where", {}) | {self.by: place}

        def with_data(**changes: object) -> je.Problem:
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
