"""Every public name is documented in full, and its example is true."""

import doctest
import inspect
import os
import re
import runpy
import typing

import matplotlib.pyplot as plt
import pytest
from conftest import ROOT
from numpydoc.docscrape import NumpyDocString

import mmplrnn
from mmplrnn._verdict import Diagnostics

pages = runpy.run_path(ROOT / "tools/reference.py")
MODULES = pages["MODULES"]
CALLABLE = {
    f"{module}.{name}": value
    for module in MODULES
    for name, value in pages["entries"](module)
    if callable(value)
}
DOWNLOADS = re.compile(r"load_fmri\(|load_recording\(")


@pytest.mark.parametrize("module", MODULES)
def test_the_saved_page_is_that_of_todays_docstrings(module):
    assert pages["path"](module).read_text(encoding="utf-8") == pages["page"](module)


def test_every_argument_is_described():
    for name, value in CALLABLE.items():
        doc = NumpyDocString(inspect.getdoc(value))
        listed = doc["Parameters"] + doc["Attributes"]
        described = {word for one in listed for word in re.findall(r"\w+", one.name or one.type)}
        assert {one.name for one in pages["arguments"](value) or ()} <= described, name


def test_every_diagnostic_is_typed_and_described(model):
    attributes = NumpyDocString(inspect.getdoc(mmplrnn.MMPLRNN))["Attributes"]
    (text,) = [" ".join(one.desc) for one in attributes if one.name == "diagnostics_"]
    described = set(re.findall(r'"(\w+)"', text))
    assert described == set(typing.get_type_hints(Diagnostics))
    assert set(model.diagnostics_) <= described


def mentions_any(annotation):
    """NumPy's own `ArrayLike` has Any inside, so the search stops at the types of other packages."""
    if getattr(typing.get_origin(annotation), "__module__", "").startswith("numpy"):
        return False
    return annotation is typing.Any or any(map(mentions_any, typing.get_args(annotation)))


def test_every_argument_has_a_real_type():
    assert mentions_any(dict[str, typing.Any] | None)
    for name, value in CALLABLE.items():
        taken = pages["arguments"](value)
        annotations = [one.annotation for one in taken or ()]
        if inspect.isfunction(value):
            annotations.append(inspect.signature(value).return_annotation)
        assert inspect.Parameter.empty not in annotations, name
        assert not any(map(mentions_any, annotations)), name


@pytest.mark.parametrize("name", CALLABLE)
def test_the_example_runs_and_prints_what_it_says(name, tmp_path, monkeypatch):
    text = inspect.getdoc(CALLABLE[name])
    if DOWNLOADS.search(text) and not os.environ.get("MMPLRNN_DATA"):
        pytest.skip("needs the real recordings")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(test)
    plt.close("all")
    assert attempted and not failed
