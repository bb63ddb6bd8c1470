"""A file being read, the options that apply to it, and the wording of its messages."""

import codecs
import math
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FORMATS = ("mtx", "hb", "mat", "npy", "npz", "libsvm", "csv")
MAX_BYTES = 2**31
_UNCOUNTED = 2**25  # working memory that is small beside the interpreter's own

Matrix = Any  # a NumPy array or a SciPy sparse array
Columns = int | str | Iterable[int | str] | None


class FileError(ValueError):
    """A refusal that is already worded for the user."""


class LimitError(FileError):
    """A refusal because of `max_bytes`."""


def option(name: str, value: object = ...) -> str:
    """Spell an option for both Python and the command line."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {shlex.quote(str(value))})"


def quoted(text: str) -> str:
    """Quote a piece of a file, short and free of control characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Sequence[object]) -> str:
    """Join the first few items."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:8])
    return shown if len(items) <= 8 else f"{shown} and {len(items) - 8} more"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `load`, checked. `as_rhs` says that the file is wanted for its b."""

    report: Callable[[str], None]
    max_bytes: int
    format: str | None = None
    member: str | None = None
    variable: str | None = None
    rhs_variable: str | None = None
    rhs_column: int | str | None = None
    columns: Columns = None
    drop_columns: Columns = None
    find_rhs: bool = True
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index_column: bool | None = None
    skip_rows: int = 0
    features: int | None = None
    as_rhs: bool = False

    @property
    def selection(self) -> list[str]:
        """The options in use that choose among the columns."""
        names = ("rhs_column", "columns", "drop_columns")
        return [name for name in names if getattr(self, name) is not None]

    def __post_init__(self) -> None:
        def require(name: str, valid: bool, wanted: str) -> None:
            if not valid:
                raise ValueError(f"{option(name)} must be {wanted}, not {getattr(self, name)!r}")

        for names, kind, wanted in (
            ("format member variable rhs_variable", str | None, "a string"),
            ("encoding delimiter decimal", str | None, "a string"),
            ("header index_column find_rhs", bool | None, "True or False"),
            ("rhs_column", int | str | None, "a column's name or number"),
            ("columns drop_columns", int | Iterable | None, "names or numbers of columns"),
            ("max_bytes", int | float, "a number"),
            ("skip_rows", int, "an integer"),
            ("features", int | None, "an integer"),
        ):
            for name in names.split():
                if not isinstance(value := getattr(self, name), kind):
                    raise TypeError(f"{option(name)} must be {wanted}, not {value!r}")
        if not callable(self.report):
            raise TypeError(f"report must be a function of one string, not {self.report!r}")
        require("format", self.format in (None, *FORMATS), f"one of {listed(FORMATS)}")
        require("decimal", self.decimal in (None, ".", ","), "'.' or ','")
        require("max_bytes", self.max_bytes > 0, "positive")
        require("skip_rows", self.skip_rows >= 0, "0 or more")
        require("features", self.features is None or self.features > 0, "positive")
        if self.delimiter not in (None, "tab", "space", r"\t"):
            single = len(str(self.delimiter)) == 1 and str(self.delimiter) not in '"\r\n'
            require("delimiter", single, "one character, 'tab' or 'space'")
        if self.encoding is not None:
            try:
                "0".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                require("encoding", False, "a text encoding such as 'utf-8' or 'cp1252'")


@dataclass(frozen=True)
class Source:
    """Uncompressed bytes at `path`, which the user knows as `name`."""

    path: Path
    name: str
    options: Options
    temporary: bool = False

    def head(self, size: int = 1024) -> bytes:
        with self.path.open("rb") as file:
            return file.read(size)

    def error(
        self, message: str, line: int | None = None, kind: type[FileError] = FileError
    ) -> FileError:
        return kind(f"{self.name}{f', line {line}' if line else ''}: {message}")

    def note(self, message: str) -> None:
        self.options.report(f"{self.name}: {message}")

    def skipped(self, what: str, lines: Sequence[int]) -> None:
        if lines:
            self.note(f"skipped {what} on line{'s' * (len(lines) > 1)} {listed(lines)}")

    def reserve(self, size: int, what: str, line: int | None = None, *, working: int = 0) -> None:
        """Refuse data of `size` bytes, or the `working` memory for them, before either is taken."""
        if max(size, working - _UNCOUNTED) > self.options.max_bytes:
            raise self.error(
                f"{what} needs {max(size, working):,} bytes or more, above the limit of "
                f"{self.options.max_bytes:,.0f}; if you trust the file and have the memory, raise "
                f"{option('max_bytes')}",
                line,
                LimitError,
            )

    def reserve_matrix(
        self,
        shape: tuple[int, ...],
        entries: int | None = None,
        is_complex: bool = False,
        line: int | None = None,
    ) -> None:
        """Reserve a matrix, dense or of so many `entries`, and what one solve or run adds to it.

        That was measured as up to 3 more copies of a dense matrix or 5 of a sparse one, with its
        indices, and 16 vectors along each side; or 24 vectors, if the matrix is next to empty.
        """
        width, what = 16 if is_complex else 8, f"using a matrix of shape {tuple(shape)}"
        if entries is None:
            size, copies = width * math.prod(shape), 4
        else:
            size, copies, what = (width + 8) * entries, 6, f"{what} with {entries:,} stored"
        vector = width * sum(shape)
        self.reserve(size, what, line, working=max(copies * size + 16 * vector, 24 * vector))

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Word the failure of another library's reader, which may be of any type."""
        try:
            yield
        except (FileError, MemoryError):
            raise
        except Exception as cause:
            if isinstance(cause, OSError) and cause.errno not in (None, 22):
                raise  # the disk failed, not the file; 22 is a seek to a damaged offset
            raise self.error(
                f"cannot be read as {what} ({cause}); it may be damaged or cut off, "
                "so save or fetch it again"
            ) from cause
