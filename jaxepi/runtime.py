"""How kernels are compiled and run: compiler settings, threads and progress bars."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Output = TypeVar("Output")

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Splitting one small array over threads costs more than it saves. Whole tasks get a thread instead.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_worker = threading.local()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The CPU options, if this JAX knows them. They change speed only."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


class _Static:
    """The part of some arguments that is not arrays. Equal parts share compiled code."""

    def __init__(self, layout: Any, leaves: tuple[Any, ...]) -> None:
        self.layout, self.leaves, self._hash = layout, leaves, hash((layout, leaves))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (self.layout, self.leaves) == (other.layout, other.leaves)


class Kernel(Generic[Arguments, Output]):
    """A compiled function that is called from Python. Its arrays are traced, and come back as NumPy's."""

    def __init__(self, function: Callable[Arguments, Output]) -> None:
        functools.update_wrapper(self, function)
        self._function: Callable[..., Output] = function
        self._jitted: Any = None
        self._creating = threading.Lock()

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        """Call the function. Arguments that are not arrays are compiled into it."""
        return self.bind(*args, **kwargs)()

    def bind(self, *args: Any, **kwargs: Any) -> Callable[..., Output]:
        """Fix the first arguments once, for a loop of cheap calls. The later ones are all traced."""
        leaves, layout = jax.tree.flatten((args, kwargs))
        static = _Static(layout, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        jitted = self._jit()

        def call(*rest: Any) -> Output:
            if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
                raise KeyboardInterrupt
            _end_rehearsal()
            return jax.tree.map(_to_numpy, jitted(static, arrays, rest))

        return call

    def _jit(self) -> Any:
        def traced(static: _Static, arrays: list[Any], rest: tuple[Any, ...]) -> Output:
            leaves = [fixed if array is None else array for fixed, array in zip(static.leaves, arrays, strict=True)]
            args, kwargs = static.layout.unflatten(leaves)
            return self._function(*args, *rest, **kwargs)

        with self._creating:
            if self._jitted is None:
                traced.__name__ = traced.__qualname__ = self._function.__name__
                self._jitted = jax.jit(traced, static_argnums=0, compiler_options=_compiler_options())
        return self._jitted


def compiled(function: Callable[Arguments, Output]) -> Kernel[Arguments, Output]:
    """Make a function a Kernel."""
    return Kernel(function)


def _to_numpy(leaf: Any) -> Any:
    is_plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(leaf) if is_plain else leaf


class _Rehearsed(BaseException):
    pass


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """Run a method only as far as its first kernel. It checks all its arguments before that."""
    _worker.rehearsing = True
    try:
        with contextlib.suppress(_Rehearsed):
            yield
    finally:
        _worker.rehearsing = False


def _end_rehearsal() -> None:
    if getattr(_worker, "rehearsing", False):
        raise _Rehearsed


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(task: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Run `task` on every item, a thread to a core. Compiled kernels release the interpreter lock.

    After an error or Ctrl-C the other tasks stop at their next kernel. Nested calls run in turn.
    """
    _end_rehearsal()
    items = list(items)
    if min(len(items), cores()) <= 1 or hasattr(_worker, "abandoned"):
        return [task(item) for item in items]
    abandoned = threading.Event()
    with ThreadPoolExecutor(cores(), initializer=lambda: setattr(_worker, "abandoned", abandoned)) as pool:
        futures = [pool.submit(task, item) for item in items]
        try:
            finished, _ = wait(futures, return_when=FIRST_EXCEPTION)
            for future in futures:
                if future in finished:
                    future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


_one_bar_at_a_time = threading.Lock()


@contextlib.contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar. Only the outermost shows, and only in a terminal or notebook."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter) or not _one_bar_at_a_time.acquire(blocking=False):
        yield lambda amount: None
        return
    try:
        with Progress(console=console, transient=True) as bars:
            yield functools.partial(bars.advance, bars.add_task(escape(description), total=total))
    finally:
        _one_bar_at_a_time.release()
