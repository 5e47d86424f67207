"""Writing results so that an interruption damages nothing and labels stay text."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdemog.errors import InputError

type PathLike = str | os.PathLike[str]

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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
    scratch = target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            _sync(scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error


def replace_together(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Put these files in `folder`, all or none. Even a killed process never leaves new ones beside old ones."""
    work = folder / f".{uuid.uuid4().hex}.part"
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
        shutil.rmtree(work)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    finally:
        if not any(work.glob("old/*")):  # what could not be put back is not thrown away
            shutil.rmtree(work, ignore_errors=True)


def keep_elsewhere(contents: Mapping[str, bytes]) -> Path:
    """A new folder with these files, in the first place that has room. The last is Linux's, in memory."""
    for place in (None, os.path.expanduser("~"), os.curdir, "/dev/shm"):
        with suppress(OSError):
            folder = Path(tempfile.mkdtemp(prefix="bayesdemog-", dir=place))
            try:
                replace_together(folder, contents)
            except InputError:
                shutil.rmtree(folder)
            else:
                return folder
    raise InputError("The fit could not be kept in the temporary, home or working folder.")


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


def ensure_folder(folder: Path) -> None:
    """Find out before a long run, not after it, whether its results can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from error


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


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
