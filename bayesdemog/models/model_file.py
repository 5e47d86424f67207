"""Reading a model file. It is data only: nothing in it is executed."""

import datetime
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayesdemog import limits
from bayesdemog.description.management import AFTER
from bayesdemog.errors import InputError, section
from bayesdemog.evidence.registry import KINDS
from bayesdemog.files import PathLike
from bayesdemog.models.base import Model
from bayesdemog.problem.specification import definition_of, model_from
from bayesdemog.tables.grid.source import BACKSLASHES, read_bytes
from bayesdemog.tables.grid.text import decode
from bayesdemog.tables.options import OPTIONS


def model_from_spec(spec: Mapping[str, Any]) -> Model:
    known = dict.fromkeys([*OPTIONS, AFTER, *(option for kind in KINDS for option in kind.options)])
    for name, source in section(spec.get("data"), "data").items():
        if isinstance(source, Mapping):
            section(source, f"data.{name}", known)
    model: Model = model_from(spec)
    return model


def _dates_as_text(value: Any) -> Any:
    """TOML has dates, but the JSON in a saved fit does not."""
    if isinstance(value, dict):
        return {key: _dates_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_dates_as_text, value))
    return value.isoformat() if isinstance(value, datetime.date) else value


def load_model(path: PathLike, *, data: PathLike | None = None) -> Model:
    """Read and validate a model file. Its tables are read only when they are needed.

    Args:
        path: The TOML file.
        data: The folder that holds the tables. By default their paths are relative to the model file.

    Returns:
        A `StructuredModel`, `AutoregressiveModel` or `ReproductiveValueModel`, as the file's `model` says.

    Raises:
        InputError: If the file cannot be read, or has an unknown key or an impossible value.

    Examples:
        >>> model = bd.load_model("study/model.toml")
        >>> model.life_cycle.classes
        ('yearling', 'adult')
    """
    path = Path(path)
    text, _ = decode(read_bytes(path, limits.MODEL_FILE_BYTES), path.name)
    try:  # text pasted from a web page is spaced with no-break spaces
        model = model_from_spec(_dates_as_text(tomllib.loads(text.replace("\xa0", " "))))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Replace its curly quotation marks with straight ones." if set(text) & set("“”‘’") else ""
        if "\\" in text:
            hint += f" {BACKSLASHES}"
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from error
    except InputError as error:
        raise InputError(f"{path.name}{_line_of(str(error), text)}: {error}") from error
    if data is not None and not Path(data).is_dir():
        raise InputError(f"{data}: no such folder for the data.")
    sources = definition_of(model).sources
    sources.folder, sources.data_folder = path.resolve().parent, None if data is None else Path(data).resolve()
    return model


def _line_of(message: str, text: str) -> str:
    """The line of the key that a message begins with, as far as it can be followed through the file."""
    keys = message.split(maxsplit=1)[0].rstrip(":").split(".")
    if 'unknown key "' in message:
        keys.append(message.split('unknown key "')[1].split('"')[0])
    lines, found = [line.split("#")[0].strip() for line in text.split("\n")], None
    for key in keys:
        for number in range(found or 0, len(lines)):
            heading = lines[number].strip("[]").split(".") if lines[number].startswith("[") else []
            if (
                key in heading
                or lines[number].split("=")[0].strip(' "') == key
                or (number == found and f"{key} =" in lines[number])
            ):
                found = number
                break
    return "" if found is None else f", line {found + 1}"
