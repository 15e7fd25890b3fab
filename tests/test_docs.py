"""The Python blocks of the manual run, page by page."""

import doctest
import re
from pathlib import Path

import pytest

import napari_variational as nv

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, page.name, "exec"), names)


def test_docstring_examples_give_what_they_show():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder(recurse=False)
    for name in nv.__all__:
        for example in finder.find(getattr(nv, name), name, globs={}):
            runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    lazy = ("batch", "convex")  # the reference cannot find their members by itself
    names = [name for name in nv.__all__ if name not in lazy]
    for name in names + [f"{part}.{name}" for part in lazy for name in getattr(nv, part).__all__]:
        assert f"::: napari_variational.{name}\n" in reference or f"`nv.{name}`" in reference
