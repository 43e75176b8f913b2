"""What a thread knows of the task that it runs, and what it takes over from the thread that gave it the task."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

_JAX_SETTINGS = ("default_device", "debug_nans", "debug_infs", "disable_jit")


class _ThisThread(threading.local):
    rehearsing: bool = False
    abandoned: tuple[threading.Event, ...] = ()  # one for each pool that the thread works for, set if that gives up
    device: jax.Device | None = None
    stacked_under: dict[str, object] | None = None  # if its tasks are coroutines, the JAX settings of their loop


this_thread = _ThisThread()


def is_worker() -> bool:
    """Whether this thread is running a task of `in_parallel`."""
    return bool(this_thread.abandoned)


def is_together() -> bool:
    """Whether this is a coroutine that may wait for the others, to have its call stacked with theirs.

    JAX keeps `with jax.<setting>` for each thread, and coroutines share one. So inside such a block a task runs alone.
    """
    return this_thread.stacked_under is not None and this_thread.stacked_under == jax.config.values


def with_jax_settings(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Carry this thread's JAX settings to whichever thread calls the function. JAX keeps them for each apart."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _JAX_SETTINGS}

    @functools.wraps(function)
    def carried(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                if value != getattr(jax.config, f"jax_{name}"):
                    stack.enter_context(getattr(jax, name)(value))
            return function(*args, **kwargs)

    return carried


class Rehearsed(BaseException):
    """Ends a rehearsal."""


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """Run a method only as far as its first kernel. It checks all its arguments before that."""
    outer = this_thread.rehearsing
    this_thread.rehearsing = True
    try:
        with contextlib.suppress(Rehearsed):
            yield
    finally:
        this_thread.rehearsing = outer


def stop_if_unwanted() -> None:
    """Call this before computing. It ends a rehearsal, and a task whose pool has met an error or Ctrl-C."""
    if any(event.is_set() for event in this_thread.abandoned):
        raise KeyboardInterrupt
    if this_thread.rehearsing:
        raise Rehearsed
