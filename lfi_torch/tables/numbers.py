"""Numbers as text: Fortran's exponents, decimal commas and thousands marks."""

import re
from collections.abc import Iterable

MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "none", "#num!", "#div/0!"}
# Maps Unicode's full-width characters to ASCII.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
# Not a number, yet no name either: "n.d.", a spreadsheet's error.
_NO_VALUE = re.compile(
    r"n\.[adr]\.?|bdl|blq|bql|lod|missing|#[a-z/0]+[!?]|[-–—?.*]+",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"[-+]?([\d.,]*\d ?([%‰$€£]|[*†‡]+)|[$€£] ?[\d.,]*\d|\d+\.\d+ ?[^\W\d][\w/]{0,5})"
)
_CENSORED = re.compile(r"([<>≤≥])=? ?([-+]?[\d.,]+(?:e[-+]?\d+)?|[lu]?lo[dq]|m?dl)", re.IGNORECASE)
_BELOW = {"bdl", "blq", "bql"}
_NUMBER = r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?"
# One number amid punctuation, as in "[3.5", "~3" and "y=3"; or with its error, as in "3.5 (0.2)".
_WRAPPED = re.compile(
    rf"([\w.]*[\[({{=]|[~≈'\"])+ ?{_NUMBER}[\])}}'\",;]*|{_NUMBER}[\])}},;]+|"
    rf"{_NUMBER} ?((±|\+/?-) ?{_NUMBER}|\({_NUMBER}\))"
)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def format_number(value: float) -> str:
    """Text that reads back exactly, and that a program can read as an integer if it is whole."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def parse_number(text: str, decimal: str = ".") -> float:
    """The value of `text`, in which `decimal` is the decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    word = " ".join(text.translate(_FULL_WIDTH).split()).lower().replace("−", "-")
    if _GROUPED[decimal].fullmatch(word):
        word = re.sub(f"[^-+0-9{decimal}]", "", word)
    word = word.translate(str.maketrans(".,", ",.")) if decimal == "," else word
    # Fortran writes 1.5D+03, and drops the letter from a three-digit exponent.
    word = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", word)
    word = re.sub(r"(\.\d+)([+-]\d{3})$", r"\1e\2", word)
    if not _PLAIN.fullmatch(word):
        raise ValueError(f"{text[:60]!r} is not a number")
    return float(word)


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark with which it is a number."""
    found = {}
    for decimal in ".,":
        try:
            found[decimal] = parse_number(text, decimal)
        except ValueError:
            continue
    return found


def is_gap(text: str) -> bool:
    """Whether `text` stands in place of a value that is missing, censored or faulty."""
    return text.lower() in MISSING or bool(_NO_VALUE.fullmatch(text) or _CENSORED.fullmatch(text))


def censoring(text: str) -> tuple[int, str]:
    """-1 for a cell such as "<0.5", 1 for ">100", else 0; and its number, if it has one."""
    if match := _CENSORED.fullmatch(text):
        return -1 if match[1] in "<≤" else 1, match[2] if readings(match[2]) else ""
    return (-1, "") if text.lower() in _BELOW else (0, text)


def is_wrapped(text: str) -> bool:
    """Whether `text` is a number with punctuation about it, which is no name or date."""
    interval = re.fullmatch(r"[\[(]\d+,\d+[\])]", text)
    return bool(_WRAPPED.fullmatch(text)) and not interval


def is_quantity(text: str) -> bool:
    """Whether `text` is a number with a unit, such as 12% or 3.5 mg."""
    return bool(_QUANTITY.fullmatch(text)) and not readings(text)


def is_value(text: str) -> bool:
    """Whether `text` is a number, with or without a unit, or stands in place of one."""
    return bool(readings(text)) or is_gap(text) or is_quantity(text)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark that `cells`, each with its line number, agree on."""
    certain: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, text in cells:
        if "," not in text and ("." in certain or "." not in text):
            continue
        found = readings(text)
        if len(found) == 1:
            certain.setdefault(next(iter(found)), (line, text))
        elif found and ("," in text or delimiter == ";"):
            doubtful = doubtful or (line, text)
    if len(certain) == 2:
        (first, point), (second, comma) = certain["."], certain[","]
        raise ValueError(
            f"line {first} has {point!r} but line {second} has {comma!r}. Use one decimal mark."
        )
    if doubtful and not certain:
        raise ValueError(
            f"line {doubtful[0]} has {doubtful[1]!r}, whose mark could be a decimal or a thousands "
            "mark. Save it with decimal points, commas between columns, and no thousands marks."
        )
    return next(iter(certain), ".")
