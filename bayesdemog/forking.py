"""Work that holds the interpreter's lock, such as drawing figures, on another core."""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def _may_fork() -> bool:
    """Windows cannot, and macOS's own libraries do not allow it. Another thread might hold a lock for ever."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def meanwhile[T](work: Callable[[], T], cores: int) -> Iterator[Callable[[], T]]:
    """Gives a function to call once for the result of `work`, which must not count on changing anything.

    A copy of this process begins it at once. Where there is none, or it fails, that function does the work itself.
    """
    if cores < 2 or not _may_fork():
        yield work
        return
    reading, writing = os.pipe()
    with open(reading, "rb") as received:
        with open(writing, "wb") as sent, warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about the idle threads of Arrow and BLAS
            child = None
            with suppress(OSError):
                child = os.fork()
            if child == 0:
                try:
                    received.close()
                    pickle.dump(work(), sent)
                    sent.flush()
                finally:
                    os._exit(0)

        def result() -> T:
            with suppress(EOFError, pickle.UnpicklingError):
                return pickle.load(received)
            return work()

        try:
            yield result
        finally:
            if child:
                with suppress(ProcessLookupError, ChildProcessError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
