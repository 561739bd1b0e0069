"""Render the book and the manual to HTML without Quarto, and check every link between the pages."""

import argparse
import os
import re
import shutil
import sys
from collections.abc import Iterator
from html import escape
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import yaml
from bs4 import BeautifulSoup
from nbconvert import HTMLExporter
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parent.parent
MATHJAX = "https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js"
PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><link rel="stylesheet" href="{style}">
<script>MathJax = {{tex: {{inlineMath: [["$", "$"]]}}}};</script>
<script defer src="{mathjax}"></script>
</head><body><nav>{sidebar}</nav><main>{body}<footer>{neighbours}</footer></main></body></html>
"""
Sections = dict[str, list[Path]]


def sections() -> Sections:
    """The pages under each heading of the sidebar, in the order of `_quarto.yml`."""
    sidebar = yaml.safe_load((ROOT / "_quarto.yml").read_text())["website"]["sidebar"]["contents"]
    found = {}
    for section in sidebar:
        contents = section["contents"]
        is_pattern = isinstance(contents, str)
        found[section["section"]] = (
            sorted(ROOT.glob(contents)) if is_pattern else [ROOT / one for one in contents]
        )
    return found


def slug(heading: str) -> str:
    """A heading's anchor, as GitHub makes it."""
    return re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-")


def as_notebook(source: Path) -> nbformat.NotebookNode:
    """A page as a notebook, without nbdev's directives and the code that they hide."""
    text = source.read_text(encoding="utf-8")
    if source.suffix == ".md":
        return nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(text)])
    notebook = nbformat.reads(text, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            hidden = "#| echo: false" in cell.source
            cell.source = "" if hidden else re.sub(r"^#\|.*\n*", "", cell.source, flags=re.M)
            cell.metadata["transient"] = {"remove_source": not cell.source}
    return notebook


def body_of(source: Path, exporter: HTMLExporter) -> BeautifulSoup:
    body = BeautifulSoup(exporter.from_notebook_node(as_notebook(source))[0], "html.parser")
    for mark in body.select(".anchor-link, .prompt"):
        mark.decompose()
    for heading in body.select("h1, h2, h3, h4"):
        heading["id"] = slug(heading.get_text())
    return body


def local_links(body: BeautifulSoup) -> Iterator[tuple[str, str]]:
    """The file and the anchor of each link or picture that stays within the project."""
    for tag in body.select("a[href], img[src]"):
        address = urlsplit(str(tag.get("href") or tag.get("src")))
        if not address.scheme:
            yield unquote(address.path), unquote(address.fragment)


def broken_links(bodies: dict[Path, BeautifulSoup]) -> Iterator[str]:
    for source, body in bodies.items():
        for file, anchor in local_links(body):
            target = (source.parent / file).resolve() if file else source
            if target in bodies:
                found = not anchor or bodies[target].find(id=anchor) is not None
            else:
                found = target.is_file() and target.suffix not in (".ipynb", ".md")
            if not found:
                yield f"{source.relative_to(ROOT)}: {file}#{anchor}".rstrip("#")


def link(target: Path, source: Path, text: str) -> str:
    address = Path(os.path.relpath(target.with_suffix(".html"), source.parent)).as_posix()
    current = ' aria-current="page"' if target == source else ""
    return f'<a href="{address}"{current}>{escape(text)}</a>'


def sidebar(parts: Sections, titles: dict[Path, str], source: Path) -> str:
    return "".join(
        f"<details{' open' if source in pages else ''}><summary>{name}</summary>"
        + "".join(link(page, source, titles[page]) for page in pages)
        + "</details>"
        for name, pages in parts.items()
    )


def write_site(parts: Sections, bodies: dict[Path, BeautifulSoup], folder: Path, mathjax: str) -> None:
    titles = {source: body.select("h1")[0].get_text() for source, body in bodies.items()}
    order = list(bodies)
    for number, (source, body) in enumerate(bodies.items()):
        target = folder / source.relative_to(ROOT).with_suffix(".html")
        target.parent.mkdir(parents=True, exist_ok=True)
        for file, _ in local_links(body):
            if file and (source.parent / file).resolve() not in bodies:
                (target.parent / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(source.parent / file, target.parent / file)
        for tag in body.select("a[href]"):
            tag["href"] = re.sub(r"^([^:#]*)\.(ipynb|md)(?=#|$)", r"\1.html", str(tag["href"]))
        before = [link(page, source, f"← {titles[page]}") for page in order[:number][-1:]]
        after = [link(page, source, f"{titles[page]} →") for page in order[number + 1 :][:1]]
        page = PAGE.format(
            title=escape(titles[source]),
            style=Path(os.path.relpath(folder / "book.css", target.parent)).as_posix(),
            mathjax=mathjax,
            sidebar=sidebar(parts, titles, source),
            body=body,
            neighbours="".join(before + after),
        )
        target.write_text(page, encoding="utf-8")
    style = Path(__file__).with_suffix(".css").read_text() + HtmlFormatter().get_style_defs(".highlight")
    (folder / "book.css").write_text(style)
    (folder / "index.html").write_text('<meta http-equiv="refresh" content="0; url=nbs/index.html">\n')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "_book")
    parser.add_argument(
        "--mathjax", default=MATHJAX, help="the address of a copy of MathJax 3, to read offline"
    )
    arguments = parser.parse_args()
    parts, exporter = sections(), HTMLExporter(template_name="basic")
    bodies = {source: body_of(source, exporter) for pages in parts.values() for source in pages}
    if broken := list(broken_links(bodies)):
        sys.exit("\n".join(["These links lead nowhere:", *broken]))
    write_site(parts, bodies, arguments.folder, arguments.mathjax)
    print(f"Wrote {len(bodies)} pages. Open {arguments.folder / 'index.html'}")


if __name__ == "__main__":
    main()
