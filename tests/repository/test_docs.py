"""The examples in the README and the manual run, and the API reference leaves nothing out."""

import inspect
import re
import sys
import types
from pathlib import Path

import matplotlib
import pytest

import jboost

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block's code, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in BLOCK.finditer(text)]


PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if blocks(page)]
RELEASED = sorted(ROOT.glob("tests/released_examples/*/*.md"))


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Runs a page's blocks in order, as one script in an empty folder."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    script = types.ModuleType("example")  # dataclasses and `load` look a class's module up
    monkeypatch.setitem(sys.modules, script.__name__, script)

    def run(page):
        assert blocks(page), f"{page.name} has no example"
        for block in blocks(page):
            exec(compile(block, page, "exec"), vars(script))

    return run


def test_the_readme_example_runs(run_page):
    run_page(ROOT / "README.md")


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_on_a_page_run(run_page, page):
    run_page(page)


@pytest.mark.manual
@pytest.mark.parametrize("page", RELEASED, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_the_examples_of_an_earlier_release_still_run(run_page, page):
    run_page(page)


def test_the_api_reference_has_every_public_name():
    pages = "\n".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = set()
    for path in re.findall(r"^::: (\S+)", pages, re.MULTILINE):
        name = path.rpartition(".")[2]
        listed.add(name)
        if inspect.ismodule(module := getattr(jboost, name, None)):
            listed.update(module.__all__)
    assert not set(jboost.__all__) - listed
