"""Decoding, and the spellings of a number: the parts that all text formats share."""

import codecs
import math
import re
import sys

from jaxals.io._source import Source, option, quoted

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python's float() is too generous: it reads 1_0, nan and digits of other scripts.
_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_FORTRAN = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][1-3][0-9]{2})")  # three digits push out the E
_COMPLEX = re.compile(rf"(?:[+-]?{_UNSIGNED} ?(?=[+-]))?(?:[+-] ?)?{_UNSIGNED}[ij]")
_GROUPED = {
    decimal: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{other} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:[{decimal}][0-9]*)?"
    )
    for decimal, other in (".,", ",.")
}
_LINE_BYTES = 150  # of Python's objects for one line, besides its characters
_SPLIT_BYTES = 120  # for each character of a line, while it is split into cells
_TYPOGRAPHY = (("\u2212", "-"), ("\xa0", " "), ("\u202f", " "), ("\ufeff", ""), ("\u200b", ""))


def guess_encoding(head: bytes) -> str:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def read_lines(source: Source) -> list[str]:
    """The lines of a file in any encoding and with any line ends; line k is item k - 1."""
    size, count = source.path.stat().st_size, 0
    with source.path.open("rb") as file:
        while block := file.read(2**16):
            count += max(block.count(b"\n"), block.count(b"\r"))
            source.reserve(size, "reading the text", working=3 * size + _LINE_BYTES * count)
    data = source.path.read_bytes()
    encoding = source.options.encoding or guess_encoding(data[:1024])
    try:
        text = data.decode(encoding)
    except UnicodeError as cause:
        if source.options.encoding or encoding != "utf-8":
            raise source.error(f"is not {encoding} ({cause}); set {option('encoding')}") from cause
        # Code pages agree on digits and signs, so a wrong guess can garble only names.
        encoding = "cp1252"
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    del data
    held = 2 * sys.getsizeof(text) + _LINE_BYTES * count  # a character takes 1 to 4 bytes
    source.reserve(size, "reading the text", working=held)
    if "\0" in text:
        raise source.error(
            "holds zero bytes, so it is not text, nor a known binary format; "
            f"if it is either, set {option('encoding')} or {option('format')}"
        )
    if encoding == "cp1252" and not source.options.encoding:
        source.note(f"is not UTF-8; read as cp1252, which {option('encoding')} changes")
    for typeset, plain in _TYPOGRAPHY:
        text = text.replace(typeset, plain)
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    lines = text.split("\n")
    longest = max(map(len, lines))
    source.reserve(size, "its longest line", working=held + _SPLIT_BYTES * longest)
    return lines[:-1] if text.endswith("\n") else lines


def parse_number(text: str, decimal: str = ".") -> float | complex | None:
    """The number that the whole of `text` spells with this decimal mark, or None."""
    if decimal == "." and _REAL.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    if grouped := _GROUPED[decimal].fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    if decimal == ",":
        return None if "." in text else parse_number(text.replace(",", "."))
    if fortran := _FORTRAN.fullmatch(text):
        return float("e".join(fortran.groups()))
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    # NumPy's savetxt has written a negative imaginary part as "+-".
    if _COMPLEX.fullmatch(text := text.replace("+-", "-")):
        return complex(text.lower().replace("d", "e").replace("i", "j").replace(" ", ""))
    return None


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return parse_number(text) is not None or parse_number(text, ",") is not None


def real(source: Source, text: str, line: int) -> float:
    """A finite real number, in a format whose decimal mark is a point unless the user says."""
    decimal = source.options.decimal
    value = parse_number(text, decimal or ".") if decimal or "," not in text else None
    if not isinstance(value, float) or not math.isfinite(value):
        advice = "correct it"
        if decimal is None and "," in text:
            advice = f"for decimal commas set {option('decimal', ',')}"
        raise source.error(f"{quoted(text)} is not a finite real number; {advice}", line)
    return value


def natural(source: Source, text: str, what: str, line: int) -> int:
    """A size or an index. MATLAB and NumPy often write these as 3.0e+00."""
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    value = parse_number(text) if "," not in text else None
    if isinstance(value, float) and value.is_integer() and 0 <= value < 2**53:
        return int(value)
    raise source.error(f"{what} must be a whole number, 0 or more, not {quoted(text)}", line)
