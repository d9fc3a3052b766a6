"""Text with placeholders, such as a program's arguments and its input files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lfi_torch.tables.numbers import format_number

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]+)\}\}|\{([^{}\n]+)\}")
# Python's formats, less those that JSON or YAML could hold by chance, as in {a: 1}.
_FORMATTED = re.compile(r"(.+):([<>^]?[+]?#?0?(\d*)(?:\.\d+)?[deEfFgGs]?)")
_MOST_DIGITS = 17  # significant ones, which give back any float64


@dataclass(frozen=True)
class Field:
    """A placeholder: the `name` of its value, and any `format`, which may give a `width`."""

    name: str
    format: str = ""
    width: int = 0

    @classmethod
    def parse(cls, inside: str, names: Any) -> "Field":
        """The field that has this text between its braces. A colon may be part of a name."""
        match = None if inside in names else _FORMATTED.fullmatch(inside)
        return cls(match[1], match[2], int(match[3] or 0)) if match else cls(inside)

    def text(self, value: Any) -> str:
        """`value` in this format. With a width alone, it has as many digits as fit."""
        if isinstance(value, str) or self.format.endswith("s"):
            plain = value if isinstance(value, str) else format_number(float(value))
            written = format(plain, self.format)
        elif self.format.endswith("d"):
            if not float(value).is_integer():
                raise ValueError(f"{self} needs a whole number, but {self.name} is {value}.")
            written = format(int(value), self.format)
        elif not self.format:
            written = format_number(float(value))
        elif "." in self.format or self.format[-1].isalpha():
            written = format(float(value), self.format)
        else:
            # Fortran would scale a number that has no point, so # keeps one.
            forms = (f"{float(value):#.{digits}g}" for digits in range(_MOST_DIGITS, 0, -1))
            written = next((form for form in forms if len(form) <= self.width), repr(value))
            written = format(written, f"{'<' if '<' in self.format else '>'}{self.width}")
        if self.width and len(written) > self.width:
            raise ValueError(f"{self.name} = {written} is too wide for {self}. Widen that field.")
        return written

    def __str__(self) -> str:
        return f"{{{self.name}:{self.format}}}" if self.format else f"{{{self.name}}}"


def fields_in(text: str, names: Any) -> list[Field]:
    """The placeholders in `text`, whether or not they are among the `names`."""
    return [Field.parse(match[2], names) for match in _PLACEHOLDER.finditer(text) if match[2]]


def filled(text: str, values: Mapping[str, Any]) -> str:
    """`text` with these numbers or texts in its placeholders. Other braces stay as they are."""

    def replacement(match: re.Match[str]) -> str:
        if match[1]:
            return f"{{{match[1]}}}"
        field = Field.parse(match[2], values)
        return field.text(values[field.name]) if field.name in values else match[0]

    return _PLACEHOLDER.sub(replacement, text)
