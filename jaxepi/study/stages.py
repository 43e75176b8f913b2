"""The stages of a study: each is one call of the Python API."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jaxepi as je
from jaxepi.errors import InputError, unknown_name
from jaxepi.infer.bootstrap import checked_settings
from jaxepi.infer.profile import targets_of
from jaxepi.infer.surface import checked_grid
from jaxepi.predict.backtest import FITTERS
from jaxepi.runtime import rehearsal
from jaxepi.study.build import build_problem, build_process, check_arguments
from jaxepi.study.schema import StageTable, StudyFile, read_study_file, read_text, within

_FITS = ("mle", "least_squares", "if2", "gradient_mle")
_POSTERIORS = ("nuts", "pmmh", "pgas")
_PREDICTORS = (*_FITS, *_POSTERIORS, "particle_filter")

METHODS: dict[str, tuple[str, ...]] = {
    "mle": (),
    "nuts": (),
    "particle_filter": (),
    "if2": (),
    "gradient_mle": (),
    "pmmh": (),
    "pgas": (),
    "generalized_profiling": (),
    "least_squares": (),
    "profile": _FITS,
    "bootstrap": ("mle", "least_squares"),
    "likelihood_surface": ("mle", "least_squares"),
    "likelihood_ratio_test": _FITS,
    "check_step_size": ("if2", "gradient_mle", "pmmh", "pgas"),
    "forecast": (*_PREDICTORS, "generalized_profiling"),
    "scenarios": _PREDICTORS,
    "predictive_check": _PREDICTORS,
    "backtest": FITTERS,
    "compare": _PREDICTORS,
}
"""Each method that a stage may name. One that takes a result, not a problem, lists the methods that give it."""

_HAVE_PARAMS = (*_FITS, *_POSTERIORS, "generalized_profiling")
_TAKE_PROBLEMS_TOO = ("likelihood_surface", "forecast", "scenarios", "predictive_check", "backtest")
_NOT_REPEATED = ("until", "horizon", "profile", "quantities", "seed")


@dataclasses.dataclass(frozen=True)
class Stage:
    """A method with its problem and arguments, and the earlier stage it starts from, if any."""

    name: str
    method: str
    problem: je.Problem
    start: str | None
    arguments: dict[str, Any]

    @property
    def function(self) -> Callable[..., je.Result]:
        """The public function."""
        return getattr(je, self.method)

    @property
    def needs(self) -> list[str]:
        """The earlier stages whose results it takes."""
        named = [self.start, self.arguments.get("alternative"), *self.arguments.get("results", ())]
        return [name for name in named if name is not None]

    def run(self, earlier: Mapping[str, je.Result]) -> je.Result:
        """Call the method."""
        if self.method == "compare":
            return self.function(**self.arguments | {"results": {name: earlier[name] for name in self.needs}})
        if self.start is None:
            return self.function(self.problem, **self.arguments)
        if self.method == "likelihood_ratio_test":
            return self.function(earlier[self.start], earlier[self.arguments["alternative"]])
        if METHODS[self.method]:
            return self.function(earlier[self.start], **self.arguments)
        keyword = "start" if "start" in inspect.signature(self.function).parameters else "params"
        return self.function(self.problem, **self.arguments | {keyword: earlier[self.start]})


@dataclasses.dataclass(frozen=True)
class Study:
    """A study file that has been checked in full."""

    title: str
    text: str
    file: StudyFile
    stages: dict[str, Stage]

    @property
    def notices(self) -> list[str]:
        """What was skipped or assumed in reading the data."""
        return list(getattr(next(iter(self.stages.values())).problem.data, "attrs", {}).get("notices", ()))


def load_study(folder: Path) -> Study:
    """Read `folder/study.toml` and find every mistake that can be found without fitting."""
    path = folder / "study.toml"
    file = read_study_file(path)
    stages: dict[str, Stage] = {}
    with within(str(path)):
        problem = build_problem(file, folder)
        for name, table in file.stages.items():
            with within(f"[stages.{name}]"):
                stages[name] = _stage(name, table, problem, file.seed, stages)
    return Study(file.title or folder.resolve().name, read_text(path), file, stages)


def _stage(name: str, table: StageTable, problem: je.Problem, seed: int, earlier: Mapping[str, Stage]) -> Stage:
    if not re.fullmatch(r"\w[\w -]{0,99}", name) or name.casefold() in map(str.casefold, earlier):
        raise InputError(
            "a stage's name is also a file's: use letters, digits, '_' and '-', and differ by more than case."
        )
    if table.method not in METHODS:
        raise unknown_name("method", table.method, METHODS)
    function, sources = getattr(je, table.method), METHODS[table.method]
    arguments = table.arguments
    if not sources and "estimate" in arguments:
        problem = _estimating(problem, arguments.pop("estimate"))
    if table.start is None and table.method in _TAKE_PROBLEMS_TOO:
        sources = ()
    check_arguments(function, arguments, StageTable.model_fields, skip=int(table.method != "compare"))
    if "seed" in inspect.signature(function).parameters:
        arguments = {"seed": seed} | arguments
    if table.method == "compare":
        return _comparison(Stage(name, table.method, problem, None, arguments), table, earlier)
    if table.start is not None and table.start not in earlier:
        raise unknown_name("earlier stage", table.start, earlier, "in `start`")
    if sources or table.start is not None:
        allowed = sources or _HAVE_PARAMS
        if table.start is None or earlier[table.start].method not in allowed:
            raise InputError(f"`start` must name an earlier stage whose method is one of: {', '.join(allowed)}.")
    if sources:
        if table.process is not None:
            raise InputError(f"{table.method} uses the process of the stage it starts from. Remove `process`.")
        problem = earlier[str(table.start)].problem
    elif table.process is not None:
        problem = problem.replace(process=build_process(table.process))
    stage = Stage(name, table.method, problem, table.start, arguments)
    if table.method == "backtest" and table.start is not None:
        stage, sources = _repeating(stage, earlier[table.start]), ()
    with rehearsal():
        if not sources:
            function(problem, **stage.arguments)
        else:
            _check_sequel(stage, earlier)
    return stage


def _comparison(stage: Stage, table: StageTable, earlier: Mapping[str, Stage]) -> Stage:
    names, known = stage.arguments.get("results"), [name for name in earlier if earlier[name].method in _PREDICTORS]
    if table.start or table.process or not isinstance(names, list) or len(set(map(str, names))) < 2:
        raise InputError("compare takes `results`, a list of two or more earlier stages, and no `start` or `process`.")
    for name in names:
        if name not in known:
            raise unknown_name("earlier fit, posterior or filter", name, known, "in `results`")
    return stage


def _repeating(backtest: Stage, fit: Stage) -> Stage:
    """A backtest takes an earlier stage's method and settings, but not its result, which has seen all the data."""
    if "fit" in backtest.arguments:
        raise InputError("give either `start`, a stage to repeat at each origin, or `fit`, a method.")
    settings = {key: value for key, value in fit.arguments.items() if key not in _NOT_REPEATED}
    repeated = {"fit": fit.method, "settings": settings | backtest.arguments.get("settings", {})}
    return dataclasses.replace(backtest, start=None, arguments=backtest.arguments | repeated)


def _estimating(problem: je.Problem, names: Any) -> je.Problem:
    """The problem with only some of the study's parameters estimated. The others keep their values."""
    if not isinstance(names, list):
        raise InputError(f"a stage's `estimate` must be a list of names from [estimate], not {names!r}.")
    for name in names:
        if name not in list(problem.estimate):
            raise unknown_name("parameter of [estimate]", name, problem.estimate)
    priors = problem.estimate
    return problem.replace(estimate={name: priors[name] for name in names} if isinstance(priors, Mapping) else names)


def _check_sequel(stage: Stage, earlier: Mapping[str, Stage]) -> None:
    """Check the arguments of a method whose input does not exist yet."""
    arguments = stage.arguments
    match stage.method:
        case "profile":
            targets_of(stage.problem, arguments["quantity"])
        case "bootstrap":
            checked_settings(stage.problem, **{key: value for key, value in arguments.items() if key != "seed"})
        case "likelihood_surface":
            checked_grid(stage.problem, arguments["grid"])
        case "forecast" | "scenarios" if earlier[str(stage.start)].method != "generalized_profiling":
            stage.function(stage.problem, **arguments)
        case "likelihood_ratio_test":
            fits = [name for name, each in earlier.items() if each.method in _FITS and name != stage.start]
            if arguments["alternative"] not in fits:
                raise unknown_name("earlier fit", arguments["alternative"], fits, "in `alternative`")
