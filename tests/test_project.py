"""The modules, the book and the manual."""

import json
import re
import shutil
import subprocess
import sys

from conftest import ROOT

import mmplrnn

NOTEBOOKS = {
    path.relative_to(ROOT / "nbs").as_posix(): json.loads(path.read_text(encoding="utf-8"))["cells"]
    for folder in ("nbs", "nbs/internals")
    for path in sorted(ROOT.glob(f"{folder}/*.ipynb"))
}


def text(name, kind):
    return "\n".join("".join(cell["source"]) for cell in NOTEBOOKS[name] if cell["cell_type"] == kind)


MODULES = [
    module for name in NOTEBOOKS for module in re.findall(r"default_exp: ([\w.]+)", text(name, "code"))
]


def test_every_module_has_its_notebook():
    files = {
        path.relative_to(ROOT / "mmplrnn") for path in ROOT.glob("mmplrnn/**/*.py") if path.stat().st_size
    }
    assert {".".join(file.with_suffix("").parts) for file in files} == {*MODULES, "_modidx"}


def test_directives_are_yaml_so_that_quarto_reads_them():
    lines = [line for name in NOTEBOOKS for line in text(name, "code").splitlines() if line.startswith("#|")]
    assert lines
    assert [line for line in lines if not re.fullmatch(r"#\| \w+: \S+", line)] == []


def test_tutorials_and_experiments_use_public_names_only():
    chapters = [name for name in NOTEBOOKS if name < "10" or "79" <= name < "a"]
    assert chapters
    assert [name for name in chapters if re.search(r"\._[a-z]|#\| export", text(name, "code"))] == []


def test_every_public_module_is_listed():
    public = [name.removesuffix(".__init__") for name in MODULES if not re.search(r"\b_[a-z]|^__", name)]
    assert sorted(public) == sorted(mmplrnn._MODULES)


def test_a_notebook_that_exports_code_checks_some():
    for name, cells in NOTEBOOKS.items():
        sources = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        examples = [source for source in sources if not source.startswith("#| export")]
        assert examples == sources or any("assert" in source for source in examples), name


def test_a_chapter_on_the_method_ends_with_exercises_and_sources():
    for name in (name for name in NOTEBOOKS if "10" <= name < "79"):
        ending = "".join(NOTEBOOKS[name][-1]["source"])
        assert "**Exercise" in ending and "**Source" in ending, name


def test_the_sidebar_and_the_index_follow_the_reading_order():
    chapters = [name for name in NOTEBOOKS if name[0].isdigit()]
    sidebar = (ROOT / "_quarto.yml").read_text().partition("sidebar:")[2]
    assert re.findall(r"- nbs/(\w+\.ipynb)", sidebar) == ["index.ipynb", *chapters]
    contents = text("index.ipynb", "markdown") + (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    assert [name for name in NOTEBOOKS if f"{name})" not in contents] == ["index.ipynb"]


def test_rendering_the_book_names_each_broken_link(tmp_path):
    shutil.copytree(ROOT / "tools", tmp_path / "tools")
    sidebar = [{"section": "All", "contents": "*.md"}]
    (tmp_path / "_quarto.yml").write_text(json.dumps({"website": {"sidebar": {"contents": sidebar}}}))
    (tmp_path / "a.md").write_text("# A\n[good](b.md#is-it-here) [bad](b.md#gone) [lost](c.md) ![](no.png)")
    (tmp_path / "b.md").write_text("# B\n## Is it `here`?")
    result = subprocess.run([sys.executable, tmp_path / "tools/book.py"], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.splitlines()[-3:] == ["a.md: b.md#gone", "a.md: c.md", "a.md: no.png"]
    assert "is-it-here" not in result.stderr


def test_every_saved_page_shows_outputs_and_no_warning():
    for name in (name for name in NOTEBOOKS if text(name, "code")):
        outputs = [output for cell in NOTEBOOKS[name] for output in cell.get("outputs", [])]
        assert outputs, name
        assert not [one for one in outputs if one["output_type"] == "error" or one.get("name") == "stderr"], (
            name
        )


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S):
        exec(code, names)
    assert (names["guess"] == names["recording"].labels).mean() > 0.8
    assert mmplrnn.load("fit.npz").n_latent == "auto"
