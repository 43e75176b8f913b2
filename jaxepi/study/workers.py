"""Where a batch's tasks run: in this process, in others on this machine, or on Dask's workers."""

import _thread
import collections
import contextlib
import itertools
import json
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

from jaxepi.errors import InputError, JaxepiError
from jaxepi.progress import without_bars
from jaxepi.runtime import cores, in_parallel, is_batched
from jaxepi.runtime.hardware import share_devices
from jaxepi.study.jobs import Job, Outcome, run_task
from jaxepi.study.tasks import Task

if TYPE_CHECKING:
    import distributed

Record = Callable[[Task, Outcome], None]
"""It is told of each task as soon as that ends."""

_IN_FLIGHT = 2000  # tasks that a scheduler knows of at once
_STACKED = 256  # tasks that an accelerator takes together
_MOST_ON_WINDOWS = 61  # workers: it cannot wait on more pipes
_GRACE = 30.0  # seconds for a worker to write its checkpoints
_ROLL_CALL_EVERY = 5.0  # seconds


class _Worker(NamedTuple):
    process: BaseProcess
    stop: Connection  # closing it asks the worker to stop. Windows has no signal that would.


def locally(job: Job, tasks: Sequence[Task], workers: int, record: Record) -> None:
    """Run tasks in processes, which small fits need to fill the cores. One that dies fails only its own task."""
    workers = min(workers, len(tasks), _MOST_ON_WINDOWS if sys.platform == "win32" else workers)
    if workers <= 1:
        _in_this_process(job, tasks, record)
        return
    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    waiting = iter(tasks)
    started: dict[Connection, _Worker] = {}
    busy: dict[Connection, Task] = {}

    def hand_out(pipe: Connection | None = None) -> None:
        if (task := next(waiting, None)) is None:
            return
        if pipe is None:
            pipe, theirs = context.Pipe()
            stopped, stop = context.Pipe(duplex=False)
            process = context.Process(target=_serve, args=(theirs, stopped, job, workers))
            process.start()
            started[pipe] = _Worker(process, stop)
            theirs.close()
            stopped.close()
        busy[pipe] = task
        with contextlib.suppress(OSError):  # if it has died, `recv` says so
            pipe.send(task)

    try:
        for _ in range(workers):
            hand_out()
        while busy:
            pipe: Any = wait(list(busy))[0]
            task = busy.pop(pipe)
            try:
                outcome = pipe.recv()
            except (EOFError, OSError):
                (process := started.pop(pipe).process).join()
                pipe = None
                outcome = _lost(f"Its process died with status {process.exitcode}. Was memory short?")
            hand_out(pipe)
            record(task, outcome)
    finally:
        for pipe, worker in started.items():
            if pipe in busy:
                worker.stop.close()
            pipe.close()
        deadline = time.monotonic() + _GRACE
        for process, _ in started.values():
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()


def _in_this_process(job: Job, tasks: Sequence[Task], record: Record) -> None:
    width = _STACKED if is_batched() else 1
    for first in range(0, len(tasks), width):
        in_parallel(lambda task: record(task, run_task(job, task)), tasks[first : first + width])


def _serve(pipe: Connection, stopped: Connection, job: Job, workers: int) -> None:
    def obey_parent() -> None:
        wait([stopped])  # the parent's death closes it too
        _thread.interrupt_main(signal.SIGTERM)
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    os.environ["JAXEPI_CORES"] = str(max(cores() // workers, 1))
    share_devices(workers)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes Ctrl-C on
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(EOFError, OSError, KeyboardInterrupt), without_bars():
        threading.Thread(target=obey_parent, daemon=True).start()
        while True:
            pipe.send(run_task(job, pipe.recv()))


def on_dask(job: Job, tasks: Sequence[Task], address: str, record: Record, tell: Callable[[str], None]) -> None:
    """Run tasks on a scheduler's workers. Dask gives the tasks of a lost worker to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install jaxepi's `dask` extra, or `distributed`.") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxepiError(f"No Dask scheduler answers at {address} ({error}). Start `dask scheduler`.") from error
    with client:
        # Made by a task, and not scattered, so that it outlives the worker that holds it.
        shipped = client.submit(_itself, job, pure=False)
        waiting = iter(tasks)
        sent: dict[object, Task] = {}
        finished = distributed.as_completed(loop=client.loop)

        sharers = 0
        counted = -math.inf

        def call_roll() -> None:
            """Wait until there is a worker, and count the tasks that the fullest machine runs at once."""
            nonlocal sharers, counted
            if not client.nthreads():
                tell(f"Waiting for a worker to join {address}. Start one with `dask worker {address}`.")
            while not (threads := client.nthreads()):
                time.sleep(0.5)
            hosts = [urlsplit(worker).hostname for worker, count in threads.items() for _ in range(count)]
            sharers = max(collections.Counter(hosts).values())
            counted = time.monotonic()

        try:
            while True:
                if time.monotonic() - counted > _ROLL_CALL_EVERY:
                    call_roll()
                for task in itertools.islice(waiting, _IN_FLIGHT - len(sent)):
                    future = client.submit(_run_sent, shipped, json.dumps(task), sharers, pure=False)
                    sent[future.key] = task
                    finished.add(future)
                if not sent:
                    return
                if not finished.has_ready():
                    time.sleep(0.05)
                for future in finished.next_batch(block=False):
                    record(sent.pop(future.key), _outcome_of(future))
                    future.release()
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError) as error:
            raise JaxepiError(f"The scheduler at {address} was lost. Run the same command to go on.") from error


def _outcome_of(future: "distributed.Future") -> Outcome:
    try:
        return future.result()
    except CancelledError:
        raise
    except Exception as error:
        return _lost(f"Dask could not run it: {error}")


def _itself(job: Job) -> Job:
    return job


def _run_sent(job: Job, task: str, sharers: int) -> Outcome:
    """A task travels as text, because Dask looks inside tuples and dicts for keys of its own."""
    share_devices(sharers)
    with without_bars():
        return run_task(job, Task(*json.loads(task)))


def _lost(message: str) -> Outcome:
    return Outcome("error", message, [], {})
