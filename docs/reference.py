"""Writes reference.md from the docstrings: `python docs/reference.py`.

Docstrings are read from the source: at run time a constant has none, and a class may have one that
Python made up. Types are left out, since they print differently from one version to the next.
"""

import ast
import functools
import inspect
import itertools
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jaxals

PAGE = Path(__file__).with_suffix(".md")
HEAD = """# Reference

Every public name. `python docs/reference.py` writes this page from the docstrings.
In formulas, `'` is the conjugate transpose.
"""


class Entry(NamedTuple):
    """A public name, its signature if it has one, and its docstring."""

    name: str
    signature: str
    doc: str
    member: bool = False


def modules() -> list[ModuleType]:
    """The package and its public modules."""
    return [jaxals, *filter(inspect.ismodule, (getattr(jaxals, name) for name in jaxals.__all__))]


@functools.cache
def statements(module: ModuleType) -> list[ast.stmt]:
    return ast.parse(inspect.getsource(module)).body


def definition(module: ModuleType, name: str) -> tuple[ast.stmt, str]:
    """The statement that defines a name, found by following imports, and its docstring."""
    for node, after in itertools.pairwise([*statements(module), None]):
        match node, after:
            case ast.FunctionDef() | ast.ClassDef(), _ if node.name == name:
                if not any("overload" in ast.unparse(mark) for mark in node.decorator_list):
                    return node, ast.get_docstring(node) or ""
            case ast.AnnAssign(target=ast.Name(id=found)), _ if found == name:
                text = after.value.value if isinstance(after, ast.Expr) else ""
                return node, inspect.cleandoc(text)
            case ast.ImportFrom(), _ if name in [alias.name for alias in node.names]:
                source = f"{module.__package__}.{node.module}" if node.level else node.module
                return definition(sys.modules[source], name)
    raise LookupError(f"{module.__name__}.{name} must be a function, a class or an annotated value")


def signature(name: str, value: object) -> str:
    """A function's call, with its defaults and without types. Other values have none."""
    if not inspect.isroutine(value):
        return ""
    parameters = [
        inspect.Parameter(each.name, each.kind, default=shown(each.default))
        for each in inspect.signature(value).parameters.values()
        if each.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}".replace("=Ellipsis", "=...")
    call = call.replace("'", '"')  # as ruff would format it
    return textwrap.fill(call, 96, subsequent_indent="    ")


def shown(default: object) -> object:
    return ... if inspect.isroutine(default) else default  # a function prints as its address


def members(cls: type) -> Iterator[Entry]:
    """The public methods and properties that the package gives a class, inherited ones too."""
    docs = {}
    for base in cls.__mro__:
        if base.__module__.startswith("jaxals"):
            for node in definition(sys.modules[base.__module__], base.__name__)[0].body:
                if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                    docs.setdefault(node.name, ast.get_docstring(node) or "")
    for attribute, doc in docs.items():
        name = f"{cls.__name__}.{attribute}"
        yield Entry(name, signature(name, getattr(cls, attribute)), doc, member=True)


def entries(module: ModuleType) -> Iterator[Entry]:
    """Every public name of a module, each class followed by its members."""
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(module, name)
        if inspect.ismodule(value):
            continue
        _, doc = definition(module, name)
        if hasattr(value, "__members__"):
            listed = (f"`{member.name}` = {member.value}" for member in value)
            doc = doc and f"{doc}\n\n{', '.join(listed)}."
        yield Entry(name, signature(name, value), doc)
        if inspect.isclass(value):
            yield from members(value)


def escaped(text: str) -> str:
    """Keeps the stars and angle brackets of formulas from being read as markup."""
    return re.sub(r"(`[^`]*`)|([*]|<(?=\w)|(?<!\w)_)", lambda m: m[1] or f"\\{m[2]}", text)


def markdown(doc: str) -> str:
    """A Google-style docstring. Indented formulas are code blocks as they stand."""
    blocks = []
    for block in doc.split("\n\n"):
        title, _, rest = block.partition("\n")
        rest = textwrap.dedent(rest)
        if title in ("Args:", "Attributes:", "Raises:"):
            items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?=\S)", rest))
            lines = "\n".join(f"- `{name}`: {escaped(text)}" for name, _, text in items)
            blocks.append(f"**{title}**\n\n{lines}")
        elif title in ("Returns:", "Yields:"):
            blocks.append(f"**{title}** {escaped(rest)}")
        elif block.startswith("    "):
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```")
        else:
            blocks.append(escaped(block))
    return "\n\n".join(blocks)


def page() -> str:
    """The whole of reference.md."""
    index, parts = ["| module | names |", "| --- | --- |"], []
    for module in modules():
        prefix, links = module.__name__, []
        parts += [f"## {prefix}", markdown(inspect.cleandoc(module.__doc__ or ""))]
        for entry in entries(module):
            if entry.member:
                parts.append(f"#### {entry.name}")
            else:
                parts.append(f"### {prefix}.{entry.name}")
                anchor = f"{prefix}{entry.name}".replace(".", "").lower()
                repeats = sum(link.endswith(f"(#{anchor})") for link in links)
                links.append(f"[{entry.name}](#{anchor}{f'-{repeats}' if repeats else ''})")
            if entry.signature:
                parts.append(f"```py\n{entry.signature}\n```")
            parts.append(markdown(entry.doc))
        index.append(f"| `{prefix}` | {', '.join(links)} |")
    return "\n\n".join([HEAD.strip(), "\n".join(index), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
