"""The command line. Exit status: 0 done; 2 bad input; 3 results written, but diagnostics failed."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence

from bayesdemog.cli.parser import build_parser
from bayesdemog.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    # The matrices are tiny: threads in the linear algebra libraries would only spin.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Searching the libraries' many objects for garbage, as they load and again at exit, takes a fifth of the start-up.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # an old console may lack the Greek letters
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
