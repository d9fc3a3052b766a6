"""Numbers in JSON, and in the lists and dicts that Python, NumPy and R print."""

import ast
import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

_START = re.compile(
    r"\s*(\{|((np\.)?array|tensor|c)?[\[(][\s\[(]*([-+.]?\d|[\"'{\]]|np\.|null|None|nan\b))", re.I
)
_CALL = re.compile(r"^((?:np\.)?array|tensor|c)(?=\()|np\.(?:float|int)\d+(?=\()|, *dtype=[\w.]+")
_PREAMBLE = re.compile(r"\s*((#|//|```).*\n\s*)+[\[{]")
_COMMENT = re.compile(r"^ *(#|//|```).*", re.M)
_R_POSITION = re.compile(r"^ *\[\d+\](?= +\S)", re.M)
_R_VECTOR = re.compile(r"\s*\[1\] +\S")
_PRINTED_ARRAY = re.compile(r"([-+\d.eE\s,\[\]()]|nan|NA|inf)*")
_BETWEEN_ITEMS = re.compile(r"(?<=[\w.\])])\s+(?=[-+\w.\[(])")
_LABEL = re.compile(r"[-+]?\.?\d")  # a key that is a number or a date labels a row


def parse_nested(text: str) -> Any:
    """The list or dict that `text` spells; None if it is a table, or anything else."""
    if _PREAMBLE.match(text):
        text = _COMMENT.sub("", text)
    if _R_VECTOR.match(text) and _PRINTED_ARRAY.fullmatch(text):
        text = f"[{_R_POSITION.sub('', text)}]"
    if not _START.match(text):
        return None
    text = text.strip()
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        fault = error
    with suppress(json.JSONDecodeError, RecursionError):  # JSON Lines
        return [json.loads(line) for line in text.splitlines() if line.strip()]
    printed = _CALL.sub("", text)
    if is_array := _PRINTED_ARRAY.fullmatch(printed):
        printed = re.sub("nan|NA", "None", _BETWEEN_ITEMS.sub(",", printed)).replace("inf", "1e999")
    with suppress(SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return ast.literal_eval(printed)
    # A table's first cell may start with a bracket too, as the age group [0-4] does.
    if is_array or re.match(r'\{\s*"|\[\s*[{\[]', text):
        raise ValueError(f"it starts like JSON, but is cut short or faulty ({fault}).")
    return None


def embedded_json(text: str) -> Any:
    """The last JSON that starts a line of `text`, which may hold a program's log too."""
    found, end = None, 0
    for start in re.finditer(r"^[ \t]*(?=[\[{])", text, re.MULTILINE):
        if start.end() >= end:
            try:
                value, stop = json.JSONDecoder().raw_decode(text, start.end())
            except (json.JSONDecodeError, RecursionError):
                if re.compile(r'\{\s*"').match(text, start.end()):  # its parts must not pass for it
                    raise ValueError("its JSON is cut short or faulty") from None
                continue
            if not text[stop:].partition("\n")[0].strip():
                found, end = value, stop
    if found is None:
        raise ValueError(f"it holds no JSON: {text.strip()[:200]!r}")
    return found


def from_nested(data: Any) -> Any:
    """An array; a dict of arrays; a DataFrame; or, of a list that holds text, its rows."""
    if isinstance(data, dict):
        return _from_dict(data)
    if _are_records(data):
        names = list(dict.fromkeys(name for record in data for name in record))
        return _from_dict({name: [record.get(name) for record in data] for name in names})
    try:
        return np.array(data, dtype=float)
    except (TypeError, ValueError):
        pass
    rows = [list(row) if isinstance(row, list | tuple) else [row] for row in data]
    if len(set(map(len, rows))) > 1 or any(_is_nested(cell) for row in rows for cell in row):
        raise ValueError("its lists differ in length. Fill them up with null, or give each a name.")
    return rows


def _from_dict(data: dict[Any, Any]) -> Any:
    import pandas as pd

    if {"schema", "data"} == data.keys():  # this and the next are layouts that pandas writes
        counted = [row.get("index") for row in data["data"]] == list(range(len(data["data"])))
        frame = pd.DataFrame(data["data"])
        return frame.drop(columns="index") if counted else frame
    if "data" in data and len(data) > 1 and data.keys() <= {"columns", "index", "data", "name"}:
        index, columns = data.get("index"), data.get("columns") or [data.get("name") or 0]
        if "columns" in data or "index" in data:
            return pd.DataFrame(data["data"], index, columns)
    data = {str(name): part for name, part in data.items()}
    if any(map(_is_nested, data.values())):  # text beside lists describes them
        data = {name: part for name, part in data.items() if _is_nested(part) or _is_number(part)}
    parts = list(data.values())
    if not parts:
        raise ValueError("it holds no numbers.")
    if list(data) == [str(row) for row in range(len(data))]:
        return from_nested(parts)
    if len(parts) == 1 and _are_records(parts[0]):
        return from_nested(parts[0])
    if all(isinstance(part, dict) and not any(map(_is_nested, part.values())) for part in parts):
        if all(map(_LABEL.match, data)):
            return pd.DataFrame.from_dict(data, orient="index")
        if all(part.keys() == parts[0].keys() for part in parts):
            return pd.DataFrame(data)
    if len(parts) == 1 and isinstance(parts[0], dict):
        return _from_dict(parts[0])
    return {name: _entry(name, part) for name, part in data.items()}


def _entry(name: str, part: Any) -> Any:
    if isinstance(part, dict):
        return {inner: _entry(f"{name}.{inner}", value) for inner, value in part.items()}
    try:
        return np.array(part)
    except ValueError:
        raise ValueError(f"the lists under {name!r} differ in length.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"it has the key {max(names, key=names.count)!r} twice. Keep one.")
    return found


def _are_records(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and all(isinstance(row, dict) for row in data)


def _is_nested(value: Any) -> bool:
    return isinstance(value, list | tuple | dict)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
