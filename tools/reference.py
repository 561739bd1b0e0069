"""Write docs/reference: a page for each public module, from its docstrings."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path

from numpydoc.docscrape import NumpyDocString, Parameter

import mmplrnn
from mmplrnn.decoders import Decoder
from mmplrnn.settings import Trainer

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "reference"
MODULES = ["mmplrnn", *(f"mmplrnn.{name}" for name in mmplrnn._MODULES)]
LISTS = ("Parameters", "Returns", "Yields", "Attributes", "Raises", "Warns")


def members(kind: type) -> Iterator[tuple[str, object]]:
    """Public methods and properties. Those of `Decoder` and `Trainer` are listed once, under those names."""
    if issubclass(kind, Decoder | Trainer) and kind not in (Decoder, Trainer):
        return
    own = [owner for owner in kind.__mro__ if owner.__module__.startswith("mmplrnn")]
    for name in sorted({name for owner in own for name in vars(owner)}):
        value = inspect.getattr_static(kind, name)
        if not name.startswith(("_", "set_")) and (
            inspect.isfunction(value) or isinstance(value, property | cached_property)
        ):
            yield name, value


def entries(module_name: str) -> Iterator[tuple[str, object]]:
    """Each public name of a module, with its value. A class is followed by its members."""
    module = import_module(module_name)
    for name in module.__all__:
        value = getattr(module, name)
        yield name, value
        if inspect.isclass(value):
            yield from ((f"{name}.{member}", part) for member, part in members(value))


def arguments(value: object) -> list[inspect.Parameter] | None:
    """What a function or class takes, or None if it is not meant to be called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, list | Warning)):
        return None
    return [
        one
        for one in inspect.signature(value).parameters.values()
        if one.name != "self" and one.name[0] != "_"
    ]


def _item(one: Parameter) -> str:
    head = [f"`{one.name}`" if one.name else "", f"*{one.type}*" if one.type else ""]
    text = ""
    for line in filter(None, one.desc):
        opens_item = line.startswith("- ")
        text += ("\n    " if opens_item else " ") + line.strip()
    return f"- {', '.join(filter(None, head))}.{text}"


def _paragraphs(name: str, value: object) -> Iterator[str]:
    yield f"{'###' if '.' in name else '##'} {name}"
    if isinstance(value, tuple | dict):
        yield f"Holds {', '.join(f'`{one!r}`' for one in value)}."
        return
    if (taken := arguments(value)) is not None:
        signature = inspect.Signature([one.replace(annotation=one.empty) for one in taken])
        yield f"`{name.rpartition('.')[2]}{signature}`"
    doc = NumpyDocString(inspect.getdoc(value))
    yield "\n".join([*doc["Summary"], "", *doc["Extended Summary"], "", *doc["Notes"]]).strip()
    for section in filter(doc.get, LISTS):
        yield f"**{section}**"
        yield "\n".join(map(_item, doc[section]))
    if doc["Examples"]:
        yield "\n".join(["```python", *doc["Examples"], "```"])


def page(module_name: str) -> str:
    """The page, in Markdown."""
    paragraphs = [text for entry in entries(module_name) for text in _paragraphs(*entry)]
    return "\n\n".join([f"# {module_name}", "<!-- Written by tools/reference.py. -->", *paragraphs]) + "\n"


def path(module_name: str) -> Path:
    return FOLDER / f"{module_name.rpartition('.')[2]}.md"


if __name__ == "__main__":
    for module in MODULES:
        path(module).write_text(page(module), encoding="utf-8")
