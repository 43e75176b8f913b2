"""Loops that can be stopped at any moment and taken up again.

A loop's files are named by a fingerprint of all that it depends on. So a method resumes simply by being called
again: it finds what an identical loop has done, and can never find anything else.
"""

import contextlib
import contextvars
import dataclasses
import numbers
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxepi.aliases import PyTree
from jaxepi.engine.archive import DAMAGE, read_tree, write_tree
from jaxepi.errors import InputError, JaxepiError, warn
from jaxepi.results.fingerprint import fingerprint
from jaxepi.runtime import in_parallel, is_batched, on_host
from jaxepi.runtime.hardware import devices

Output = TypeVar("Output")

EVERY = 10.0
_STRANDS = 64
_WORTH_KEEPING = 0.02  # of the interval: a loop that ends sooner is cheaper to repeat than to store


@dataclasses.dataclass
class Checkpoints:
    """A folder of checkpoints, and the loops that have used it since it was opened."""

    folder: Path
    every: float
    used: set[str] = dataclasses.field(default_factory=set)

    def prune(self) -> None:
        """Delete the checkpoints of every other loop."""
        for path in self.folder.glob("*.loop"):
            if path.name not in self.used:
                shutil.rmtree(path, ignore_errors=True)


_active: contextvars.ContextVar[Checkpoints | None] = contextvars.ContextVar("checkpoints", default=None)


@contextlib.contextmanager
def checkpoints(folder: str | os.PathLike[str], every: float = EVERY) -> Iterator[Checkpoints]:
    """Within this block, samplers, filters and particle searches save their progress and resume from it.

    On a CPU the same call then gives exactly the result of an unbroken run. A sampler that is asked for more `draws`
    goes on from the end of its chains. A call with other data, code, settings or seed starts afresh.

    Args:
        folder: Where to keep the checkpoints. It may be deleted at any time.
        every: The seconds between one loop's checkpoints.
    """
    token = _active.set(store := Checkpoints(Path(folder), checked_interval(every)))
    try:
        yield store
    finally:
        _active.reset(token)


def checked_interval(every: float) -> float:
    """The seconds between checkpoints, or an error."""
    if isinstance(every, bool) or not isinstance(every, numbers.Real) or not float(every) >= 0:
        raise InputError(f"The time between checkpoints must be 0 or more seconds, not {every!r}.")
    return float(every)


class _Stretch(NamedTuple):
    """Steps of a loop from `first` up to `end`: the state after them, and each one's number and record."""

    first: int
    end: int
    state: PyTree
    records: list[tuple[int, PyTree]]


def resumable(
    inputs: object,
    step: Callable[[PyTree, int], tuple[PyTree, PyTree]],
    state: PyTree,
    count: int,
    advance: Callable[[float], None] = lambda _: None,
    block: int = 1,
    keep: Callable[[PyTree, int], PyTree] = lambda record, _: record,
) -> tuple[PyTree, list[PyTree]]:
    """Run `state, record = step(state, index)` up to `count`, and return the last state and the records.

    Args:
        inputs: All that `step` depends on but the state. Leave `count` out if the loop may be extended.
        step: It covers `block` indices, or those that are left. It must not change the state in place.
        state: The first state. States and records are arrays and numbers in tuples, lists and dicts.
        count: The number of indices.
        advance: Told of the indices that are done.
        block: The indices in a step.
        keep: `keep(record, index)` is the part of a record to hold in memory. Checkpoints hold all of it.
    """
    store = _active.get()
    done = 0
    kept = []
    if store is not None:
        digest = fingerprint(inputs, on_host(state), devices()[0].platform, is_batched())
        folder = store.folder / f"{digest}.loop"
        store.used.add(folder.name)
        while done < count and (saved := _read(folder, done)) and saved.end <= count:
            kept += [keep(record, index) for index, record in saved.records]
            done = saved.end
            state = saved.state
        advance(done)
    unsaved = _Stretch(done, done, state, [])
    since = time.monotonic()
    try:
        for index in range(done, count, block):
            state, record = step(state, index)
            kept.append(keep(record, index))
            advance((end := min(index + block, count)) - index)
            if store is not None:  # one assignment, so that Ctrl-C cannot come between a state and its record
                unsaved = _Stretch(unsaved.first, end, state, [*unsaved.records, (index, record)])
                if time.monotonic() - since >= store.every:
                    _write(folder, unsaved)
                    unsaved = _Stretch(end, end, state, [])
                    since = time.monotonic()
    finally:
        if store and unsaved.records and time.monotonic() - since >= _WORTH_KEEPING * store.every:
            _write(folder, unsaved)
    return state, kept


def digest_of(inputs: object) -> str | None:
    """A stand-in for inputs that many loops share, so that they are read once, and only if there are checkpoints."""
    return fingerprint(inputs) if _active.get() else None


def once(inputs: object, compute: Callable[[], Output]) -> Output:
    """What `compute` gives, from a checkpoint if one holds it. `inputs` is all that it depends on."""
    return resumable(inputs, lambda *_: (compute(), None), None, 1)[0]


def remembered(function: Callable[..., Output], *arguments: PyTree) -> Output:
    """The same for a function of its arguments alone."""
    return once((function, arguments), lambda: function(*arguments))


def each_remembered(
    inputs: object, task: Callable[[int], Output], count: int, advance: Callable[[float], None] = lambda _: None
) -> list[Output]:
    """`in_parallel` over the numbers up to `count`, but for those whose outputs a checkpoint holds.

    `inputs` is all that the task depends on but its number. The tasks are dealt into strands, each of them a loop, so
    that many brief ones add up to something worth storing.
    """
    digest = digest_of(inputs)
    strands = max(count, 1) if is_batched() else _STRANDS

    def strand(first: int) -> list[Output]:
        own = range(first, count, strands)
        return resumable((digest, first, strands), lambda _, turn: (None, task(own[turn])), None, len(own), advance)[1]

    outputs = once((digest, count), lambda: in_parallel(strand, range(min(strands, count))))
    return [outputs[number % strands][number // strands] for number in range(count)]


def _write(folder: Path, stretch: _Stretch) -> None:
    try:
        write_tree(folder / f"{stretch.first}.npz", tuple(stretch._replace(state=on_host(stretch.state))))
    except JaxepiError as error:
        cause = getattr(error.__cause__, "strerror", None) or error
        message = f"Could not write a checkpoint in {folder.parent}: {cause}. The run goes on without it."
        warn(message)


def _read(folder: Path, first: int) -> _Stretch | None:
    path = folder / f"{first}.npz"
    if not path.exists():
        return None
    try:
        stretch = _Stretch(*read_tree(path))
        if not first == stretch.first < stretch.end:
            raise ValueError("it holds other steps")
    except DAMAGE as error:
        message = f"The checkpoint {path} is damaged ({error}). That part is computed again."
        warn(message)
        return None
    return stretch
