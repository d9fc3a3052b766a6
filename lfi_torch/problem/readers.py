"""Take numbers from what a program has printed or written. Workers import this.

A reader is any function of a call's folder. It returns an output, or a dict of named parts of one.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from lfi_torch.problem.columns import Printed
from lfi_torch.problem.printed import RULE, as_output, read_output, table_output
from lfi_torch.tables.arrays import chosen_arrays
from lfi_torch.tables.formats import Text, is_text_file, read_file, rows_as_text
from lfi_torch.tables.nested import embedded_json, from_nested
from lfi_torch.tables.numbers import MISSING, is_value, parse_number, readings
from lfi_torch.tables.table import Table, are_units, as_table, header_cells, table_with
from lfi_torch.tables.text import DELIMITERS, Row, decode, key, split

STDOUT = "stdout.txt"  # in a call's folder
Reader = Callable[[Path], Any]
_NEXT_WORD = re.compile(r"[ \t]*[:=]?\s*([^\s;]+)")
_LEADING_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+([eEdD][-+]?\d+)?(?=[%°)\]]|[^\W\deEdD])")


@dataclass(frozen=True)
class Pick:
    """A rule for which numbers to take. With no `pattern`, `columns` or `json`, it takes all.

    Attributes:
        file: in the call's folder. By default, standard output.
        name: the key under which they are returned.
        pattern: a regular expression. Its groups hold the numbers, under their names if they
            have any. With no group, the number follows the match.
        match: which of the matches count: "all", "first" or "last".
        columns: of a table, by their names or by their places from 1.
        json: a path such as "fit.values[0]", or "." for the whole.
        index: the columns or groups that label the rows.
        after: a regular expression. Only the text after its last match is read.
        before: likewise, only the text before its next match.
        decimal: the decimal mark.
    """

    file: str = STDOUT
    name: str | None = None
    pattern: str | None = None
    match: str = "all"
    columns: Sequence[str | int] = ()
    json: str | None = None
    index: Sequence[str | int] = ()
    after: str | None = None
    before: str | None = None
    decimal: str = "."

    @classmethod
    def parse(cls, rule: Mapping[str, Any]) -> "Pick":
        """The rule that a dict states, refused now if it cannot work."""
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in rule if name not in known]:
            raise ValueError(f"output has the keys {unknown}, but a rule's are {known}.")
        options: dict[str, Any] = {}
        for name, value in rule.items():
            listed = value if isinstance(value, list | tuple) else [value]
            if name in ("columns", "index"):
                options[name] = tuple(int(v) if str(v).isdigit() else str(v) for v in listed)
            elif listed is value or isinstance(value, Mapping):
                raise ValueError(f"output's {name} must be text; got {value!r}. Put it in quotes.")
            elif value is not None:
                options[name] = value.pattern if isinstance(value, re.Pattern) else str(value)
        pick = cls(**options)
        pick._check()
        return pick

    def _check(self) -> None:
        for name in ("pattern", "after", "before"):
            try:
                re.compile(getattr(self, name) or "")
            except re.error as error:
                raise ValueError(f"output's {name} is not a regular expression: {error}.") from None
        groups = re.compile(self.pattern or "").groupindex
        faults = {
            "takes a pattern, or else columns and json": self.pattern
            and (self.columns or self.json),
            "has match: all, first or last": self.match not in ("all", "first", "last"),
            "has decimal: '.' or ','": self.decimal not in (".", ","),
            "counts columns from 1": 0 in (*self.columns, *self.index),
            "has an index only with columns, or with a pattern that has groups of those names": (
                self.index and not self.columns and not set(self.index) < set(groups)
            ),
        }
        if fault := next((words for words, found in faults.items() if found), None):
            raise ValueError(f"A rule of output {fault}; got {self}.")

    def __str__(self) -> str:
        stated = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return str({name: getattr(self, name) for name in stated})

    def __call__(self, folder: Path) -> Any:
        """The numbers, from the file in this `folder`."""
        return self.read(folder / self.file)

    def read(self, path: Path) -> Any:
        """The numbers, from the file at this `path`."""
        if is_text_file(path):
            names = [name for name in self.columns if isinstance(name, str)]
            found = self._from_text(self._section(decode(path.read_bytes(), names)))
        else:
            found = self._from_content(read_file(path))
        return found if self.name is None else {self.name: found}

    def _section(self, text: str) -> str:
        text = text.replace("\r\n", "\n")
        if self.after is not None:
            text = text[_matches(self.after, text)[-1].end() :]
        if self.before is not None and (end := re.search(self.before, text, re.MULTILINE)):
            text = text[: end.start()]
        return re.sub(r"(?<=\d),(?=\d)", ".", text) if self.decimal == "," else text

    def _from_text(self, text: str) -> Any:
        if self.pattern is not None:
            return self._by_pattern(self.pattern, text)
        if self.json is not None:
            part = _at_path(embedded_json(text), self.json)
            content = from_nested(part if isinstance(part, list | dict) else [part])
            return self._from_content(
                rows_as_text(content) if isinstance(content, list) else content
            )
        return self._from_content(Text(text)) if self.columns else read_output(text)

    def _from_content(self, content: Any) -> Any:
        wanted = [*self.index, *self.columns]
        if not self.columns:
            return read_output(content.text) if isinstance(content, Text) else as_output(content)
        if isinstance(content, np.ndarray) and content.ndim == 2:
            content = rows_as_text(content.tolist())
        table = (
            _table_in(content, self.index, self.columns)
            if isinstance(content, Text)
            else as_table(content)
        )
        if table is None:
            return chosen_arrays(content, [*map(str, self.columns)], (), [*map(str, self.index)])[0]
        names = [name for name in wanted if isinstance(name, str)]
        named = iter(table_with(table, names).columns(names))
        places = [next(named) if isinstance(name, str) else name - 1 for name in wanted]
        keys = places[: len(self.index)] or table.columns(table.index)
        return table_output(table, places[len(self.index) :], keys)

    def _by_pattern(self, pattern: str, text: str) -> Any:
        found = _matches(pattern, text)
        found = {"all": found, "first": found[:1], "last": found[-1:]}[self.match]
        if not (names := list(found[0].re.groupindex)):
            rows = [[v for g in m.groups() or [_next_word(m)] for v in _numbers(g)] for m in found]
            is_table = found[0].re.groups > 1 and len(rows) > 1 and len(set(map(len, rows))) == 1
            return np.array(rows) if is_table else np.concatenate(rows)
        if self.index:
            cells = [
                Row(n, [(m[name] or "").strip() for name in names]) for n, m in enumerate(found, 1)
            ]
            table = Table(names, cells, "\t")
            keys = table.columns([str(name) for name in self.index])
            return table_output(table, [i for i in range(len(names)) if i not in keys], keys)
        return {name: np.array([v for m in found for v in _numbers(m[name])]) for name in names}


def readers_of(output: Any) -> list[Reader]:
    """The readers that `output` states: a file's name, a rule, a function, or a list of them."""
    readers: list[Reader] = []
    for item in output if isinstance(output, list | tuple) and output else [output or STDOUT]:
        if isinstance(item, str | Path):
            readers.append(Pick(str(item)))
        elif isinstance(item, Mapping):
            readers.append(Pick.parse(item))
        elif callable(item):
            readers.append(item)
        else:
            raise TypeError(
                "output must be a file's name, a rule such as {'pattern': 'Peak ='}, or a list of "
                f"them; got {item!r}."
            )
    return readers


def joined(parts: Sequence[Any]) -> Any:
    """One output of the readers' `parts`: a dict if all have names, and otherwise a vector."""
    if len(parts) == 1:
        return parts[0]
    named = [_by_name(part) for part in parts]
    if not all(named) and all(isinstance(part, np.ndarray | float | list) for part in parts):
        return np.concatenate([np.ravel(part) for part in parts])
    if not all(named):
        raise ValueError(
            "some rules of output name their numbers and some do not. Give each a name."
        )
    names = [name for part in named for name in part]
    if len(set(names)) < len(names):
        raise ValueError(f"two rules of output give {max(names, key=names.count)!r}. Rename one.")
    return {name: values for part in named for name, values in part.items()}


def _by_name(part: Any) -> dict[Any, Any]:
    if isinstance(part, Printed):
        return {name: np.asarray(part)[..., i] for i, name in enumerate(part.header)}
    if isinstance(part, Mapping) or hasattr(part, "columns"):
        return dict(part.items())
    return {part.name: part} if getattr(part, "name", None) else {}


def _matches(pattern: str, text: str) -> list[re.Match[str]]:
    if not (found := list(re.finditer(pattern, text, re.MULTILINE))):
        raise ValueError(f"nothing matches {pattern!r}. It ends with {text.strip()[-200:]!r}")
    return found


def _next_word(match: re.Match[str]) -> str:
    if (after := _NEXT_WORD.match(match.string, match.end())) is None:
        raise ValueError(f"no number follows {match[0]!r}")
    word = after[1].rstrip(",.")
    if "," in word:
        raise ValueError(f"{word!r} could be one number or two. Give decimal: ',' or a group")
    with_unit = None if readings(word) else _LEADING_NUMBER.match(word)
    return with_unit[0] if with_unit else word


def _numbers(text: str | None) -> list[float]:
    words = re.findall(r"[^\s,;\[\]]+", text or "")
    return [np.nan if word.lower() in MISSING else parse_number(word) for word in words]


def _at_path(data: Any, path: str) -> Any:
    """A step of the `path` that is a name, taken in a list, is taken in each of its items."""

    def step(part: Any, name: str) -> Any:
        if isinstance(part, dict) and name in part:
            return part[name]
        if isinstance(part, list) and not re.fullmatch(r"-?\d+", name):
            return [step(item, name) for item in part]
        if isinstance(part, list) and -len(part) <= int(name) < len(part):
            return part[int(name)]
        holds = f"the keys {list(part)[:20]}" if isinstance(part, dict) else f"{part!r:.60}"
        raise ValueError(f"its JSON has no {name!r} on the path {path!r}, but {holds}")

    if isinstance(data, dict) and path in data:
        return data[path]
    for name in re.findall(r"[^.\[\]]+", path):
        data = step(data, name)
    return data


def _table_in(content: Text, index: Sequence[str | int], columns: Sequence[str | int]) -> Table:
    """The first table in a report that names these columns; if they are places, the longest."""
    wanted = [*index, *columns]
    text = "\n".join("" if RULE.fullmatch(line) else line for line in content.text.split("\n"))
    text = re.sub('(?m)^([^"\n]*)"([^"\n]*)$', r"\1\2", text)  # a quote that is never closed
    names = {key(name) for name in wanted if isinstance(name, str)}
    least = max((place for place in wanted if isinstance(place, int)), default=0)
    tables = []
    for delimiter in content.delimiters:
        rows, end = list(split(text, delimiter)), 0
        for start, row in enumerate(rows):
            header = header_cells(row.cells, delimiter) if names else [""] * len(row.cells)
            if start < end or len(header) < least or not names <= set(map(key, header)):
                continue
            last = wanted[-1]
            column = last - 1 if isinstance(last, int) else [*map(key, header)].index(key(last))
            if not names and not all(readings(row.cells[int(i) - 1]) for i in columns):
                continue
            if body := _rows_like(rows, start + bool(names), len(header), column):
                if not names:  # a line such as "Run 7" may be as wide as the table
                    kinds = [[*map(is_value, row.cells)] for row in body]
                    body = body[: next((i for i, k in enumerate(kinds) if k != kinds[0]), None)]
                tables.append(Table(header, body, delimiter))
                end = len(rows) if names else start + len(body)
    if not tables:
        raise ValueError(
            f"it has no table with the columns {list(wanted)}, and as many cells in its rows as "
            f"in its header. It starts with {text.strip()[:200]!r}"
        )
    return max(tables, key=lambda table: (len(table.rows), -DELIMITERS.index(table.delimiter)))


def _rows_like(rows: list[Row], start: int, width: int, column: int) -> list[Row]:
    """The `rows` from `start`, for as long as they have this `width` and a value in `column`."""
    body: list[Row] = []
    for place in range(start, len(rows)):
        cells, is_first = rows[place].cells, place == start
        if len(cells) == width and is_value(cells[column]):
            if not (is_first and place + 1 < len(rows) and are_units(cells, rows[place + 1].cells)):
                body.append(rows[place])
        elif cells != rows[start - 1].cells and (not is_first or any(map(readings, cells))):
            break  # neither a new page's header, nor a row of units
    return body
