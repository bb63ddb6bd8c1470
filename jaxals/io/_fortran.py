"""Numbers in Fortran's fixed-width formats, such as (16I5), (1P,5D16.9) or (2(E12.4,1X))."""

import re
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxals.io._source import Source, quoted
from jaxals.io._text import real

_MOST_FIELDS = 10**5  # on one line
_GROUP = re.compile(r"(\d{0,5})\(([^()]*)\)")
_ITEM = re.compile(
    r"(?P<gap>\d\d?)X|(?:(?P<scale>[-+]?\d)P)?(?:(?P<count>[1-9]\d{0,4})?"
    r"(?P<letter>[IDFG]|E[SN]?)(?P<width>[1-9]\d?)(?:\.(?P<digits>\d\d?)(?:E\d)?)?)?"
)
_TOUCHING = re.compile(r"([DEde][-+]\d+)(?=[-+])")  # an exponent, then the next number's sign
_BLANK_PLUS = re.compile(r"(?<=[DEde]) (?=\d)")  # as in 1.5D 01
_NO_LETTER = re.compile(r"(\.\d*)(?=[-+]\d+$)")  # as in 1.5+01


class Field(NamedTuple):
    """The place of one number on a line."""

    start: int
    stop: int
    digits: int  # after the point, if the number is written without one
    scale: int  # the power of ten that divides a number written without an exponent


class Format(NamedTuple):
    """The fields of the first line, and of the others, which start again at the last group."""

    first: list[Field]
    later: list[Field]


def parse_format(text: str) -> Format | None:
    """The format that the text spells, with its outer brackets; None if it is not one."""
    items = text.upper().replace(" ", "")[1:-1]
    first, scale = _fields(items, 0)
    last_group = max((group.start() for group in _GROUP.finditer(items)), default=0)
    later, _ = _fields(items[last_group:], scale)
    return Format(first, later) if first and later else None


def _fields(items: str, scale: int) -> tuple[list[Field], int]:
    """The fields of one line, or none if an item is unknown, and the scale at the line's end."""
    if sum(int(times or 1) * len(body) for times, body in _GROUP.findall(items)) > _MOST_FIELDS:
        return [], scale
    fields: list[Field] = []
    column = 0
    for text in _GROUP.sub(lambda group: f",{group[2]}" * int(group[1] or 1), items).split(","):
        if not (item := _ITEM.fullmatch(text)) or len(fields) > _MOST_FIELDS:
            return [], scale
        column, scale = column + int(item["gap"] or 0), int(item["scale"] or scale)
        decimals = (0, 0) if item["letter"] == "I" else (int(item["digits"] or 0), scale)
        for _ in range(int(item["count"] or 1) if item["letter"] else 0):
            fields.append(Field(column, column := column + int(item["width"]), *decimals))
    return fields, scale


def read_numbers(
    source: Source,
    lines: Iterator[tuple[int, str]],
    form: Format,
    total: int,
    what: str,
    *,
    short_lines: bool = False,
) -> np.ndarray:
    """The next `total` numbers, from a new line. With `short_lines`, any line may end early."""
    values, implied, blank = array("d"), [], []
    while len(values) < total:
        line, text = next(lines, (0, ""))
        if not line:
            raise source.error(
                f"ends after {len(values)} of its {total} {what}; the file may be cut off, "
                "so fetch it again"
            )
        fields = (form.later if values else form.first)[: total - len(values)]
        if not text.strip() and (short_lines or len(text) < fields[-1].stop):
            continue
        if (cells := _cells(text, fields, short_lines)) is None:
            raise source.error(
                f"expected {len(fields)} {what} in {fields[-1].stop} characters, found "
                f"{quoted(text)}; correct the line, or the sizes and formats in the header",
                line,
            )
        for cell, field in zip(cells, fields, strict=False):
            if not cell:
                blank.append(line)
            plain = cell.isascii() and cell.isdigit()
            value = float(cell) if plain else real(source, cell or "0", line)
            if field.digits and value and "." not in cell and "," not in cell:
                value /= 10.0**field.digits
                implied.append(line)
            if field.scale and not re.search(r"[\d.][DEde]", cell):
                value /= 10.0**field.scale
            values.append(value)
    if implied:
        source.note(
            f"read {what} without a decimal point, as on line {implied[0]}, as Fortran does: "
            "their last digits are decimals, as many as the format says"
        )
    if blank:
        source.note(f"read blank {what} as 0, as Fortran does, first on line {blank[0]}")
    return np.array(values)


def _cells(text: str, fields: list[Field], short_lines: bool) -> list[str] | None:
    """The numbers of a line as Python spells them, "" for a blank one; None if they do not fit."""
    cells = [text[field.start : field.stop].strip() for field in fields]
    # Programs in other languages, SciPy among them, miss the columns, so the line's words go first.
    # Beside a blank field, though, a word past the last column is the number of the card.
    words = _TOUCHING.sub(r"\1 ", text).split()
    fit = all(len(word) <= stop - start for word, (start, stop, *_) in zip(words, fields))  # noqa: B905
    numbered = not all(cells) and text[fields[-1].stop :].strip()
    if len(words) == len(fields) and fit and not numbered:
        cells = words
    while short_lines and cells and not cells[-1]:
        cells.pop()
    cells = [_NO_LETTER.sub(r"\1e", _BLANK_PLUS.sub("+", cell)) for cell in cells]
    cut_off = cells and not cells[-1] and len(text) < fields[-1].stop
    return None if cut_off or any(" " in cell for cell in cells) else cells
