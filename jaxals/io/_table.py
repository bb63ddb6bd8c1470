"""Delimited text, second step: tell the numbers from titles, headers and row labels."""

import re

import numpy as np

from jaxals.io._cells import Row, split_rows
from jaxals.io._source import Source, listed, option, quoted
from jaxals.io._table_values import is_number, to_array

_INDEX_NAMES = {"", "#", "unnamed: 0", "index", "idx", "id", "row", "no", "no.", "nr"}
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
_NOT_A_NAME = re.compile(
    r"(?i:[+-]?(nan|inf|infinity)|n/a|null|none|true|false|#.*[!?]|#n/a)|NA|na|[-?.]"
    r"|[-+.]?\d[-+.,\d]*\S?\d*|[-+]?\d\w?\d*[.,\uff0e]\d.*"
)


def read_table(source: Source, lines: list[str]) -> tuple[np.ndarray, list[str]]:
    """The numbers of a table, and the names of their columns if it has a header."""
    rows, delimiter = split_rows(source, lines)
    if not rows:
        raise source.error("holds no numbers")
    above, rows = _split_header(source, rows)
    names = above[-1].cells if above and source.options.header is not False else []
    if delimiter == "," and source.options.delimiter is None:
        _check_commas(source, rows, names)
    rows, names = _rectangle(source, rows, names)

    width = len(rows[0].cells)
    first = [row.cells[0] for row in rows]
    counts = _counts(first)
    labels = all(_is_text(cell) or re.match(r"\d+[-/]\d+[-/]\d", cell) for cell in first)
    if len(names) == width - 1 > 0 and (
        labels or source.options.index_column or _r_style(lines, above, counts, delimiter)
    ):
        names = ["", *names]  # R and pandas leave out the name of the row labels
    if len(names) > width and delimiter != " " and not any(map(is_number, names)):
        raise source.error(
            f"the header has {len(names)} names but the rows have {width} cells; "
            f"if it is a title, set {option('skip_rows', above[-1].line)}",
            above[-1].line,
        )
    if len(names) != width:
        names = []
    source.skipped("a title", [row.line for row in (above[:-1] if names else above)])
    if names:
        source.note(f"skipped the header on line {above[-1].line}: {listed(names)}")

    index = source.options.index_column
    if index is None and width > 1:
        name = names[0].lower() if names else None
        index = labels or name in ("", "unnamed: 0") or (name in _INDEX_NAMES and counts)
        if not index and (name in _INDEX_NAMES or (counts and len(rows) > 2)):
            source.note(
                "kept the first column, which may only number the rows; "
                f"to skip it set {option('index_column', True)}"
            )
    if index:
        source.note(f"skipped the first column as row labels: {listed(first)}")
        rows, names = [Row(row.line, row.cells[1:]) for row in rows], names[1:]
    A = to_array(source, rows, delimiter, 2 if index else 1)
    if index and len(A) > 1 and _TOTAL.fullmatch(first[-1]):
        source.skipped("a row of totals", [rows[-1].line])
        A = A[:-1]
    return A, names


def _r_style(lines: list[str], above: list[Row], counts: bool, delimiter: str) -> bool:
    """Whether a header that is one name short stands over row numbers, rather than is a title."""
    text = lines[above[-1].line - 1]
    return counts and (text.startswith(('"', "  ")) or (delimiter != " " and delimiter in text))


def _is_text(cell: str) -> bool:
    """Whether a cell is a name, rather than a number, a mistyped number or a missing one."""
    return bool(cell) and not (_NOT_A_NAME.fullmatch(cell[:100]) or is_number(cell))


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _split_header(source: Source, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the numbers, and the rest."""
    width = sum(map(bool, rows[-1].cells))

    labelled = _is_text(rows[-1].cells[0])

    def is_heading(k: int) -> bool:
        filled = [cell for cell in rows[k].cells if cell]
        if not filled:
            return k + 1 < len(rows) and _is_text(rows[k + 1].cells[0])
        if not any(map(_is_text, filled)):
            return False
        previous = rows[k - 1].cells if k else []
        if len(previous) == width and all(map(_is_text, previous)):
            # Under a whole header comes a second one, such as units, or else a damaged row.
            if width == 1:
                return not re.search(r"(?<!\S)[-+]?\d", " ".join(filled))
            return all(map(_is_text, filled)) and (len(filled) == width or not labelled)
        if not any(map(is_number, filled)):
            return all(map(_is_text, filled[1:])) or len(filled) != width
        # A title may hold a number, as in "Run 3", but a row of the table starts as the last does.
        unlike_data = len(filled) != width or sum(map(_is_text, filled)) > 1
        return _is_text(filled[0]) and not labelled and unlike_data

    start = next((k for k in range(len(rows)) if not is_heading(k)), len(rows))
    header = source.options.header
    if start < len(rows) - 1 and header is not False:
        named = start > 0 and sum(map(bool, rows[start - 1].cells)) >= max(width - 1, 2)
        named = named or (start > 0 and width == 1)
        if not named and (header or _is_numbered_header(source, rows[start], rows[start + 1 :])):
            start += 1
    if start == len(rows):
        raise source.error(
            f"holds no row of numbers; the last row begins {quoted(rows[-1].cells[0])}. "
            f"Check {option('delimiter')} and {option('format')}",
            rows[-1].line,
        )
    if header is False and start and len(rows[start - 1].cells) == len(rows[start].cells):
        start -= 1
    return rows[:start], rows[start:]


def _is_numbered_header(source: Source, row: Row, rest: list[Row]) -> bool:
    """Recognise the 0, 1, 2, ... that pandas writes over columns with no names."""
    cells = row.cells
    if len(cells) > 1 and cells[0].lower() in _INDEX_NAMES and _counts(cells[1:]):
        first = [other.cells[0] for other in rest]
        return _counts(first) or all(map(_is_text, first))
    if _counts(cells, (0,)):
        settle = f"{option('header', True)} or {option('header', False)}"
        fractions = not any(cell.lstrip("-").isdigit() for cell in rest[0].cells)
        if len(cells) > 2 or (len(cells) == 2 and fractions):
            raise source.error(
                f"{listed(cells)} may be column numbers or data; set {settle}", row.line
            )
        if len(cells) == 2 or fractions:
            source.note(f"kept line {row.line}, which may only number the columns; set {settle}")
    return False


def _check_commas(source: Source, rows: list[Row], names: list[str]) -> None:
    """Stop where the commas may belong to a single column of numbers."""
    if source.options.decimal == "," or len(names) > 1:
        return
    texts = [(row.line, ",".join(row.cells)) for row in rows]
    split = [(line, text) for line, text in texts if "," in text]
    if not split:
        return
    decimals = all(
        re.fullmatch(r"[+-]?\d+( \d{3})*(,\d+([eE][+-]?\d+)?)?", text) for _, text in texts
    )
    thousands = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", text) for _, text in split)
    padded = any(re.search(r",0\d|^-0,| ", text) for _, text in split)
    one_mark = all(text.count(",") == 1 for _, text in split)
    ragged = len(split) < len(texts)
    if not (decimals or (thousands and padded)):
        return
    if (thousands and one_mark) or padded or ragged or names or source.options.as_rhs:
        raise source.error(
            f"{quoted(split[0][1])} is ambiguous: for separate cells set "
            f"{option('delimiter', ',')}, for a decimal comma {option('decimal', ',')}, and for "
            f"thousands {option('delimiter', ';')} with {option('decimal', '.')}",
            split[0][0],
        )
    source.note(f"read two columns; for one with decimal commas set {option('decimal', ',')}")


def _rectangle(source: Source, rows: list[Row], names: list[str]) -> tuple[list[Row], list[str]]:
    """Drop the empty margins that spreadsheets add, and refuse rows of unequal length."""

    def extent(cells: list[str]) -> int:
        return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 1)

    width = extent(rows[0].cells)
    for line, cells in rows:
        if (found := extent(cells)) != width:
            raise source.error(
                f"this row has {found} cells but line {rows[0].line} has {width}; fill in the "
                f"missing cell, or set {option('delimiter')} or {option('skip_rows')}",
                line,
            )
    margin = min(next((k for k, cell in enumerate(row.cells) if cell), 0) for row in rows)
    if any(names[:margin]):
        margin = 0
    if margin:
        source.note(f"skipped {margin} empty column{'s' * (margin > 1)} on the left")
    if all(len(row.cells) > width for row in rows):
        source.note("skipped an empty column on the right")
    trimmed = [Row(line, cells[margin:width]) for line, cells in rows]
    return trimmed, names[margin : extent(names)]
