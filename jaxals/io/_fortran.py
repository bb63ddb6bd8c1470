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
_ODD_EXPONENT = re.compile(r"(\.\d*)([-+]\d+)|[DEde] (\d+)")  # as in 1.5+01 and 1.5D 01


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
        if "" in cells:
            blank.append(line)
        for cell, field in zip(cells, fields, strict=False):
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
    # Programs in other languages, SciPy among them, miss the columns, so the line's words go first.
    cells, end, width = text.split(), fields[-1].stop, fields[0].stop - fields[0].start
    if len(cells) != len(fields):
        cells = _TOUCHING.sub(r"\1 ", text).split()
    fit = len(cells) == len(fields) and max(map(len, cells)) <= width
    if not fit or text[end:].strip():
        # A number that is too wide for its field reaches back into the gap before it.
        starts = zip([0, *(field.stop for field in fields)], fields, strict=False)
        columns = [
            (re.sub(r"[^-+.\d]", " ", text[gap:start]) + text[start:stop]).strip()
            for gap, (start, stop, *_) in starts
        ]
        # Beside a blank field, a word past the last column is the number of the card.
        cells = cells if fit and all(columns) else columns
    while short_lines and cells and not cells[-1]:
        cells.pop()
    if _ODD_EXPONENT.search(text):
        cells = [_ODD_EXPONENT.sub(r"\1e\2\3", cell) for cell in cells]
    cut_off = cells and not cells[-1] and len(text) < end
    return None if cut_off or " " in "".join(cells) else cells
