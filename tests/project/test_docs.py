"""The Python blocks of the README and the manual run as written, and their links lead somewhere."""

import re
import runpy
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

import casadi_scp as scp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CLIENTS = ROOT / "docs" / "clients.md"  # which test_clients.py runs
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
OPTIONAL = ("matplotlib", "dask", "distributed", "clarabel")


def name(page):
    return page.relative_to(ROOT).as_posix()


def program(page):
    """The page's Python blocks in order, each on its own lines so that a traceback points into the page."""
    text = page.read_text("utf-8")
    lines = [""] * (text.count("\n") + 1)
    for block in FENCE.finditer(text):
        if block[2] == "python":
            for number, line in enumerate(block[3].splitlines(), text.count("\n", 0, block.start(3))):
                lines[number] = line.removeprefix(block[1])
    return "\n".join(lines)


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    titles = re.findall(r"^#+ +(.+?) *$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page))):
        if not re.match(r"\w+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or anchor and target.suffix == ".md" and anchor not in anchors(target):
                yield link


@pytest.mark.parametrize("page", [page for page in PAGES if program(page).strip() and page != CLIENTS], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    source = program(page)
    for package in OPTIONAL:
        if re.search(rf"(import|from) {package}\b", source) or package == "matplotlib" and ".plot()" in source:
            pytest.importorskip(package)
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(source, "utf-8")
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    try:
        names = runpy.run_path(str(script), run_name="__main__")  # a page's own assertions and warnings raise
    finally:
        scp.unregister()
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")
    assert names["scp"] is scp


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_page_is_read_as_a_reader_sees_it(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `x0` start\n[a](#the-x0-start) [b](#end) ![c](lost.png) `d[0](e)`\n"
        "```sh\nls\n```\n- item\n  ```python\n  f[0](g)\n  ```\n"
    )
    assert list(broken_links(page)) == ["#end", "lost.png"]
    assert program(page).splitlines()[:8] == [""] * 7 + ["f[0](g)"]
