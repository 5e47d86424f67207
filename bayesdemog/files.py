"""Writing results so that an interruption damages nothing and labels stay text."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError
from bayesdemog.progress import say

type PathLike = str | os.PathLike[str]

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_WINDOWS_PATH = 259  # unless long paths are enabled
_ROOM_FOR_RESULTS = 40  # the most that `replace_together` adds to a folder's path, with the files of a fit


def _scratch_name() -> str:
    return f".{secrets.token_hex(6)}.part"


def _reason(error: OSError) -> str:
    """Windows reports a path that is too long as one that does not exist."""
    is_long = isinstance(error.filename, str) and len(os.path.abspath(error.filename)) > _LONGEST_WINDOWS_PATH
    if is_long and error.errno == errno.ENOENT:
        return f"Its files' paths may be too long, since Windows allows {_LONGEST_WINDOWS_PATH} characters by default"
    return str(error.strerror or error)


def _sync(path: Path) -> None:
    with path.open("r+b") as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is written whole."""
    target = Path(path)
    if target.exists() and not target.is_file() and not target.is_dir():
        yield target  # a device or pipe is written to, never replaced
        return
    scratch = target.with_name(_scratch_name() + target.suffix)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            _sync(scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {_reason(error)}.") from error


def replace_together(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Put these files in `folder`, all or none. Even a killed process never leaves new ones beside old ones."""
    work = folder / _scratch_name()
    try:
        for part in ("new", "old"):
            (work / part).mkdir(parents=True)
        for name, content in contents.items():
            if (folder / name).is_dir():
                raise InputError(f"Cannot write {folder / name}: it is a folder.")
            (work / "new" / name).write_bytes(content)
            _sync(work / "new" / name)
        moves = [(folder / name, work / "old" / name) for name in reversed(list(contents)) if (folder / name).exists()]
        moves += [(work / "new" / name, folder / name) for name in contents]
        started = []
        try:
            for source, target in moves:
                started.append((source, target))
                source.replace(target)
        except BaseException:
            for source, target in reversed(started):
                if not source.exists():
                    shutil.move(target, source)
            raise
        shutil.rmtree(work, ignore_errors=True)  # Windows cannot delete a file that a virus scanner holds open
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {_reason(error)}.") from error
    finally:
        if not any(work.glob("old/*")):  # what could not be put back is not thrown away
            shutil.rmtree(work, ignore_errors=True)


def keep_elsewhere(contents: Mapping[str, bytes]) -> Path:
    folder = Path(tempfile.gettempdir(), f"bayesdemog-{secrets.token_hex(4)}")
    try:
        folder.mkdir(mode=0o700)  # not `mkdtemp`, for the reason in `try_writing`
        replace_together(folder, contents)
    except (OSError, InputError) as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise InputError(f"The fit could not be kept in the temporary folder {folder.parent}.") from error
    return folder


@contextmanager
def kept_on_failure(contents: Mapping[str, bytes]) -> Iterator[None]:
    """Around the writing of a fit's files, which may stand for hours of work."""
    try:
        yield
    except InputError as error:
        try:
            outcome = f"The fit is kept in {keep_elsewhere(contents)}; move it somewhere lasting."
        except InputError as nowhere:
            outcome = str(nowhere)
        raise InputError(f"{error} {outcome}") from error


@contextmanager
def kept_at_once(
    contents: Mapping[str, bytes], out: Path, later: Iterable[str], tell: Callable[[str], None]
) -> Iterator[dict[str, bytes]]:
    """Saves a fit now, since a killed process gets no other chance. The `later` files, put in the dict, then join it.

    An earlier run in `out` stays whole until this one is, so the fit then waits in the temporary folder.
    """
    folder, rest = out, dict[str, bytes]()
    if not any((out / name).exists() for name in (*contents, *later)):
        with suppress(InputError):  # which is raised again below, once the report is in hand
            replace_together(out, contents)
            contents = {}
    if contents:
        folder = keep_elsewhere(contents)
        say(f"The fit waits in {folder} until its report is written.")
    try:
        yield rest
    except BaseException:
        tell(f"The fit, without its forecast and report, is in {folder}.")
        raise
    try:
        replace_together(out, {**contents, **rest})
    except InputError as error:
        with suppress(InputError):
            replace_together(folder, rest)
        raise InputError(f"{error} The fit is kept in {folder}; move it somewhere lasting.") from error
    if contents:
        shutil.rmtree(folder, ignore_errors=True)


def try_writing(folder: Path, room: int) -> None:
    """Make the folder, and raise OSError unless it takes a file whose name has `room` characters.

    Where Windows denies access, `tempfile` takes that for a name in use, and tries two billion others.
    """
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / _scratch_name().ljust(room, "_")
    probe.touch(exist_ok=False)
    with suppress(OSError):
        probe.unlink()


def ensure_folder(folder: Path, subfolders: Iterable[str] = ()) -> None:
    """Find out before a long run, not after it, whether its results can be written here or in those subfolders."""
    try:
        try_writing(folder, _ROOM_FOR_RESULTS + max((len(name) + 1 for name in subfolders), default=0))
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {_reason(error)}.") from error


def encoded(texts: Mapping[str, str]) -> dict[str, bytes]:
    """By file name. Excel reads accents in a CSV file only after a byte-order mark, which R would put in a header."""
    marked = {name for name, text in texts.items() if name.lower().endswith(".csv") and not text.isascii()}
    return {name: text.encode("utf-8-sig" if name in marked else "utf-8") for name, text in texts.items()}


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(*encoded({str(path): text}).values())


def inert(cell: Any) -> Any:
    """A spreadsheet reads a leading apostrophe as "this is text"; our reader drops it again."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def csv_text(table: pd.DataFrame) -> str:
    safe = table.rename(columns=inert)
    for column in safe.select_dtypes(exclude="number"):
        safe[column] = safe[column].map(inert)
    return safe.to_csv(index=False, lineterminator="\n", float_format="%.15g")


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    write_text(path, csv_text(table))
