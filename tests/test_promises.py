"""Every released name, argument, default and notebook parameter still stands.

`python tests/test_promises.py` adds today's interface to the record, once it is released.
"""

import ast
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

import mmplrnn
from mmplrnn._cli import commands

ROOT = Path(__file__).parent.parent
RECORD = ROOT / "tests" / "fixtures" / "interface.json"


def arguments(value):
    """The name, kind and default of each argument. A required one has no default."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, list | Warning)):
        return []
    return [
        [one.name, one.kind.name, *([] if one.default is one.empty else [repr(one.default)])]
        for one in inspect.signature(value).parameters.values()
    ]


def members(kind):
    for owner in kind.__mro__[::-1]:
        if owner.__module__.startswith("mmplrnn"):
            yield from (name for name in vars(owner) if not name.startswith(("_", "set_")))


def notebook_parameters():
    for path in sorted(ROOT.glob("nbs/*.ipynb")):
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            if "parameters" in cell["metadata"].get("tags", ()):
                for line in ast.parse("".join(cell["source"])).body:
                    yield f"{path.name}:{line.targets[0].id}", [ast.unparse(line.value)]


def command_options():
    for name, command in commands.commands.items():
        for option in command.params:
            for spelling in option.opts + option.secondary_opts:
                yield f"mmplrnn {name} {spelling}", ["required" if option.required else "optional"]


def interface():
    found = dict(notebook_parameters()) | dict(command_options())
    for module in [mmplrnn, *(import_module(f"mmplrnn.{name}") for name in mmplrnn._MODULES)]:
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = arguments(value)
            for member in members(value) if inspect.isclass(value) else ():
                found[f"{module.__name__}.{name}.{member}"] = arguments(getattr(value, member))
    return found


def keeps(released, current):
    """Whether calls written against the `released` arguments mean the same to the `current` ones."""
    added = [one for one in current if one not in released]
    positional = [one for one in released if "KEYWORD_ONLY" not in one and "VAR_KEYWORD" not in one]
    return (
        all(one in current for one in released)
        and current[: len(positional)] == positional
        and all(len(one) == 3 for one in added)
    )


def test_the_released_interface_stands():
    current, released = interface(), json.loads(RECORD.read_text())
    assert [name for name in released if name not in current] == []
    assert [name for name in released if not keeps(released[name], current[name])] == []


DATA, SIZE = ["data", "POSITIONAL_OR_KEYWORD"], ["size", "POSITIONAL_OR_KEYWORD", "20"]


@pytest.mark.parametrize(
    ("current", "kept"),
    [
        ([DATA, SIZE, ["new", "POSITIONAL_OR_KEYWORD", "None"]], True),
        ([DATA, ["new", "POSITIONAL_OR_KEYWORD", "None"], SIZE], False),
        ([DATA, SIZE, ["new", "KEYWORD_ONLY"]], False),
        ([DATA, [*SIZE[:2], "10"]], False),
        ([DATA], False),
    ],
)
def test_only_an_optional_argument_at_the_end_may_be_added(current, kept):
    assert keeps([DATA, SIZE], current) == kept


if __name__ == "__main__":
    record = interface() | (json.loads(RECORD.read_text()) if RECORD.exists() else {})
    lines = [f"{json.dumps(name)}: {json.dumps(record[name])}" for name in sorted(record)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
