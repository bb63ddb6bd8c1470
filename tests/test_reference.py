"""docs/reference.md says what the docstrings say, about every public name."""

import inspect
import re

from docs import reference


def test_the_page_is_in_step():
    stored = reference.PAGE.read_text(encoding="utf-8")
    assert stored.splitlines() == reference.page().splitlines(), "run python docs/reference.py"


def test_every_public_name_has_a_docstring():
    missing = [module.__name__ for module in reference.modules() if not module.__doc__]
    for module in reference.modules():
        entries = reference.entries(module)
        missing += [f"{module.__name__}.{entry.name}" for entry in entries if not entry.doc]
    assert missing == []


def test_the_page_has_every_name_with_its_real_arguments():
    page = reference.page()
    for module in reference.modules():
        for name in module.__all__:
            value = getattr(module, name)
            assert f"# {module.__name__}.{name}\n" in page
            if inspect.isfunction(value):
                section = page.split(f"### {module.__name__}.{name}\n")[1]
                call = re.match(r"\n```py\n(.*?)\n```", section, re.DOTALL)[1]
                written = {"inf": float("inf")}
                exec(f"def {call}: ...", written)  # fails on a default that a reader cannot know
                assert arguments(written[name]) == arguments(value)


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, reference.shown(each.default)) for each in parameters]
