"""A model as the text of its file: one line for each class and prior, in the model's own order.

General TOML writers move tables after plain values, which would reorder rates and transitions.
"""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any

from bayesdemog.errors import InputError


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }" if value else "{}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if not isinstance(value, str | int | float):
        raise InputError("A model file holds paths, not tables. Save the tables and name their files in `data`.")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _section(heading: str, table: Mapping[str, Any]) -> str:
    lines = [f"{_key(key)} = {_value(value)}" for key, value in table.items()]
    return "\n".join([f"[{heading}]", *lines] if heading else lines)


def model_text(spec: Mapping[str, Any], named: Collection[str]) -> str:
    """The sections in `named` hold one table for each name."""
    tables = {name: table for name, table in spec.items() if isinstance(table, Mapping)}
    parts = [_section("", {key: value for key, value in spec.items() if key not in tables})]
    for name, table in tables.items():
        if name == "life_cycle":
            timing = {key: value for key, value in table.items() if key != "classes"}
            parts += [_section(name, timing), _section(f"{name}.classes", table["classes"])]
        elif name in named and table:
            parts += [_section(f"{name}.{_key(label)}", inner) for label, inner in table.items()]
        else:
            parts.append(_section(name, table))
    return "\n\n".join(parts) + "\n"
