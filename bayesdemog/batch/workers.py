"""Running tasks elsewhere, so that a worker that dies takes only its own task with it."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

from loky import ProcessPoolExecutor

from bayesdemog.errors import InputError
from bayesdemog.machine import ONE_THREAD

TRIES = 2


class WorkerLost(Exception):
    """The process that ran a task died, each time that it was tried."""


def _leave_with_batch(lifeline: Any) -> None:
    """A worker whose batch was killed would otherwise wait for work for ever.

    Only the batch holds the pipe's other end, which closes when it dies. On Windows `os.getppid` would not change.
    """

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _new_worker(lifeline: Any) -> ProcessPoolExecutor:
    # Unlike the standard pool, loky's does not run the caller's script again in each worker.
    return ProcessPoolExecutor(1, initializer=_leave_with_batch, initargs=(lifeline,), env=ONE_THREAD)


def in_processes[T](work: Callable[[T], Any], tasks: Sequence[T], workers: int) -> Iterator[tuple[T, Any]]:
    """Each task with its result or exception, as they finish. Every worker is a pool of its own."""
    waiting = deque((task, 1) for task in tasks)
    running: dict[Future[Any], tuple[T, int, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    lifeline, held = Pipe(duplex=False)
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool = idle.pop() if idle else _new_worker(lifeline)
                try:
                    running[pool.submit(work, waiting[0][0])] = (*waiting[0], pool)
                    waiting.popleft()
                except BrokenProcessPool:  # it died while idle
                    pool.shutdown()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, tries, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    idle.append(pool)
                    yield task, future.exception() or future.result()
                    continue
                pool.shutdown()
                if tries < TRIES:
                    waiting.append((task, tries + 1))
                else:
                    yield task, WorkerLost("its worker died twice, perhaps for lack of memory")
    finally:
        for pool in [*idle, *(pool for _, _, pool in running.values())]:
            pool.shutdown(kill_workers=bool(running))
        lifeline.close()
        held.close()


def on_cluster[T](work: Callable[[T], Any], tasks: Sequence[T], cluster: Any) -> Iterator[tuple[T, Any]]:
    """The same on a Dask cluster, given as a client or a scheduler's address."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            'A Dask cluster needs the optional extra: install bayesdemog with pip install ".[dask]".'
        ) from error
    try:
        client = (
            cluster if isinstance(cluster, distributed.Client) else distributed.Client(cluster, set_as_default=False)
        )
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach the Dask scheduler {cluster}: {error}") from error
    try:
        futures = {client.submit(work, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            yield futures.pop(future), future.exception() or future.result()
    finally:
        if client is not cluster:
            client.close()
