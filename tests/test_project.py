"""The modules, the book and the manual."""

import inspect
import json
import re
from importlib import import_module

import pytest
from conftest import ROOT

import mmplrnn

NOTEBOOKS = {
    path.name: json.loads(path.read_text(encoding="utf-8"))["cells"]
    for path in sorted(ROOT.glob("nbs/*.ipynb"))
}


def text(name, kind):
    return "\n".join("".join(cell["source"]) for cell in NOTEBOOKS[name] if cell["cell_type"] == kind)


MODULES = [module for name in NOTEBOOKS for module in re.findall(r"default_exp ([\w.]+)", text(name, "code"))]


def test_every_module_has_its_notebook():
    files = {
        path.relative_to(ROOT / "mmplrnn") for path in ROOT.glob("mmplrnn/**/*.py") if path.stat().st_size
    }
    assert {".".join(file.with_suffix("").parts) for file in files} == {*MODULES, "_modidx"}


def test_experiment_notebooks_use_public_names_only():
    experiments = [name for name in NOTEBOOKS if "79" <= name < "90"]
    assert experiments
    assert [name for name in experiments if re.search(r"mmplrnn[\w.]*\._", text(name, "code"))] == []


def test_every_public_name_is_in_the_reference():
    outputs = [output for cell in NOTEBOOKS["90_reference.ipynb"] for output in cell.get("outputs", [])]
    page = "".join(outputs[0]["data"]["text/markdown"])
    public = [name.removesuffix(".__init__") for name in MODULES if not re.search(r"\b_[a-z]|^__", name)]
    assert sorted(public) == sorted(mmplrnn._MODULES)
    for module in [mmplrnn, *(import_module(f"mmplrnn.{name}") for name in public)]:
        for name in module.__all__:
            value = getattr(module, name)
            assert f"**`{name}`**" in page
            assert not callable(value) or inspect.cleandoc(value.__doc__) in page, name


def test_the_sidebar_and_the_index_follow_the_reading_order():
    chapters = [name for name in NOTEBOOKS if name[0].isdigit()]
    assert re.findall(r"\w+\.ipynb", (ROOT / "_quarto.yml").read_text()) == ["index.ipynb", *chapters]
    assert all(name in text("index.ipynb", "markdown") for name in chapters)


def test_links_lead_somewhere():
    pages = {path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}
    pages |= {ROOT / "nbs" / name: text(name, "markdown") for name in NOTEBOOKS}
    for path, content in pages.items():
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)[#)]", content):
            assert (path.parent / target).exists(), (path.name, target)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_saved_page_shows_outputs_and_no_warning(name):
    outputs = [output for cell in NOTEBOOKS[name] for output in cell.get("outputs", [])]
    assert outputs
    assert not [one for one in outputs if one["output_type"] == "error" or one.get("name") == "stderr"]


def test_the_readme_example_runs(tmp_path, monkeypatch, short_contest):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S):
        exec(code, names)
    assert (names["guess"] == names["recording"].labels).mean() > 0.8
    assert mmplrnn.load("fit.npz").n_latent == "auto"
