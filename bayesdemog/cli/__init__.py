"""The command line. Exit status: 0 done; 2 bad input; 3 results written, but diagnostics failed."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from bayesdemog.cli.parser import build_parser
from bayesdemog.errors import InputError
from bayesdemog.machine import ONE_THREAD


def _keep_every_letter() -> None:
    """Windows gives redirected output a code page, which lacks the Greek letters and many in users' labels."""
    for stream, errors in ((sys.stdout, "replace"), (sys.stderr, "backslashreplace")):
        if hasattr(stream, "reconfigure"):
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors=errors)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    for variable, threads in ONE_THREAD.items():
        os.environ.setdefault(variable, threads)
    # Searching the libraries' many objects for garbage, as they load and again at exit, takes a fifth of the start-up.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    _keep_every_letter()
    from bayesdemog.cli import commands

    try:
        return int(getattr(commands, arguments.command)(arguments) or 0)
    except InputError as error:
        print(f"bayesdemog: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bayesdemog: interrupted. No earlier result is damaged.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # piped into something like `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
