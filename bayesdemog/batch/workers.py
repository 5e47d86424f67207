"""Running tasks elsewhere, so that a worker that dies takes only its own task with it."""

import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from bayesdemog.errors import InputError

TRIES = 2


class WorkerLost(Exception):
    """The process that ran a task died, each time that it was tried."""


def _start_worker() -> None:
    import threading

    from threadpoolctl import threadpool_limits

    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    threadpool_limits(1)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def in_processes[T](work: Callable[[T], Any], tasks: Sequence[T], workers: int) -> Iterator[tuple[T, Any]]:
    """Each task with its result or exception, as they finish. Every worker is a pool of its own."""
    waiting = deque((task, 1) for task in tasks)
    running: dict[Future[Any], tuple[T, int, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool = (
                    idle.pop() if idle else ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)
                )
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
                    yield (
                        task,
                        WorkerLost(
                            "its worker died twice, for lack of memory or because the script lacks `if __name__ "
                            "== '__main__':`"
                        ),
                    )
    finally:
        for pool in [*idle, *(pool for _, _, pool in running.values())]:
            pool.shutdown(wait=not running, cancel_futures=True)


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
