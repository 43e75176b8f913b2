"""Progress bars, and the watcher that a study's status is written from."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator

_one_bar_at_a_time = threading.Lock()
watcher: contextvars.ContextVar[Callable[[str, float], None] | None] = contextvars.ContextVar("watcher", default=None)
"""If set, it is told what the outermost `progress` is doing and the fraction that is done."""


@contextlib.contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar. Only the outermost shows, and only in a terminal or notebook."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    tell = watcher.get()
    shown = console.is_terminal or console.is_jupyter
    if not (shown or tell) or not _one_bar_at_a_time.acquire(blocking=False):
        yield lambda amount: None
        return
    try:
        bars = Progress(console=console, transient=True)
        bar = bars.add_task(escape(f"{description} (compiling and starting)"), total=None)

        def advance(amount: float) -> None:
            if not amount:
                return
            bars.update(bar, description=escape(description), total=total, advance=amount)
            if tell:
                tell(description, bars.tasks[0].percentage / 100)

        with bars if shown else contextlib.nullcontext():
            yield advance
    finally:
        _one_bar_at_a_time.release()


@contextlib.contextmanager
def without_bars() -> Iterator[None]:
    """Show no progress, in a worker that shares its terminal with others."""
    taken = _one_bar_at_a_time.acquire(blocking=False)
    try:
        yield
    finally:
        if taken:
            _one_bar_at_a_time.release()
