"""Delimited text, first step: from lines to rows of cells."""

import csv
import re
from typing import NamedTuple

from jaxals.io._source import Source, option, quoted
from jaxals.io._text import parse_number

_COMMENT = re.compile(r'\s*"?(#|%|//)')
_NO_COMMENT = re.compile(
    r"""\s*"?\#(
        N/A | ([^\W\da-z]/[^\W\da-z] | NV)\b(?!\ [^\W\d])  # a missing value, in any language
        | [\xa1\xbf]?[^\Wa-z][^\sa-z,;]*[!?] | \#\#+[,;\t]  # another of a spreadsheet's errors
        | [,;]\s*\w  # the name of a column of row numbers
    ) | \s*"[^"]*"[,;\t\ ]+"?[-+.]?\d  # a quoted label""",
    re.VERBOSE,
)
_TRAILING_COMMENT = re.compile(r'(\s*[-+.0-9][^#"]*[0-9.]) +#(?:\s|[a-z])')
_ENDS_IN_NUMBER = re.compile(r"(?<![^\s,;|])[-+.(]*[0-9][^ ]*$")
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_NAMED = {"tab": "\t", r"\t": "\t", "space": " "}


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(source: Source, lines: list[str]) -> tuple[list[Row], str]:
    """The rows that hold something, and the delimiter; " " stands for any run of blanks."""
    delimiter = source.options.delimiter
    kept: list[tuple[int, str]] = []
    comments, empty = [], []
    skip = source.options.skip_rows
    for line, text in enumerate(lines[skip:], skip + 1):
        if not text.strip(" \t\f,;"):
            empty.append(line)
        elif not kept and re.fullmatch(r"sep=[,;\t|][,;\t ]*", text, re.IGNORECASE):
            delimiter = delimiter or text[4]
        elif _COMMENT.match(text) and not _NO_COMMENT.match(text):
            comments.append(line)
        elif "#" in text and (commented := _TRAILING_COMMENT.match(text)):
            comments.append(line)
            kept.append((line, commented[1]))
        else:
            kept.append((line, text))
    _refuse_octave(source, lines, comments)
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _detect(source, kept)

    rows = []
    if delimiter == " ":
        for line, text in kept:
            words = [a or b for a, b in _WORD.findall(text)] if '"' in text else text.split()
            rows.append(Row(line, words))
    else:
        texts = (text.rstrip(" ") + "\n" for _, text in kept)
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
        start = 0
        try:
            for cells in reader:
                cells = [cell.strip() for cell in cells]
                if len(cells) == 1 or any(cells):
                    rows.append(Row(kept[start][0], cells))
                else:
                    empty.append(kept[start][0])
                start = reader.line_num
        except csv.Error as cause:
            raise source.error(
                f"cannot be split into cells ({cause}); check its quotes, or set "
                f"{option('delimiter')}",
                kept[start][0],
            ) from cause
    source.skipped("comments", comments)
    source.skipped("empty rows", sorted(empty))
    return rows, delimiter


def _detect(source: Source, kept: list[tuple[int, str]]) -> str:
    # The last lines are data, whereas a title may hold any punctuation.
    sample = [_QUOTED.sub("0", text).strip(" ") for _, text in kept[-50:]]
    numeric = [text for text in sample if _ENDS_IN_NUMBER.search(text[-200:])]
    unlabelled = [text for text in numeric if not text[:1].isalpha()]
    sample = (unlabelled if 2 * len(unlabelled) >= len(numeric) else numeric) or sample

    def common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, text)) for text in sample) > len(sample)

    for delimiter, pattern in ((";", ";"), ("|", r"\|"), ("\t", r"[^,\t]\t+[^,\t]")):
        if common(pattern):
            return delimiter
    if common(r"^[^ ,]*\t[^ ,]*$"):  # a tab at either end marks an empty cell
        return "\t"
    if source.options.decimal == "," or not any("," in text for text in sample):
        return " "
    words = [text.split() for text in sample]
    spaced_decimal_commas = all(
        len(row) > 1
        and all(parse_number(word, ",") is not None and word.strip(",") == word for word in row)
        for row in words
    )
    if spaced_decimal_commas and all(parse_number(text, ",") is not None for text in sample):
        raise source.error(
            f"{quoted(sample[-1])} is ambiguous: for one number set {option('delimiter', ';')}, "
            f"for several {option('delimiter', 'space')} or {option('delimiter', ',')}",
            kept[-1][0],
        )
    return " " if spaced_decimal_commas else ","


def _refuse_octave(source: Source, lines: list[str], comments: list[int]) -> None:
    """Octave's text format keeps its structure in comments, so skipping them would misread it."""
    if not any(lines[line - 1].startswith("# Created by Octave") for line in comments[:1]):
        return
    types = [line for line in comments if lines[line - 1].startswith(("# type:", "# ndims:"))]
    if types and (len(types) > 1 or lines[types[0] - 1].strip() != "# type: matrix"):
        raise source.error("is Octave text beyond one real matrix; use save -v7", types[-1])
