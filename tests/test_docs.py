"""The manual's snippets run. Each page continues the script of the first."""

import re

import pytest
from commands import ROOT


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


FIRST = ROOT / "docs" / "getting_started.md"
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if snippets(page) and page != FIRST]


def run(*pages):
    names = {}
    for page in pages:
        for snippet in snippets(page):
            exec(compile(snippet, str(page), "exec"), names)
    return names


@pytest.mark.ranks(2)
def test_the_first_script_gives_the_number_in_the_text():
    assert f"`sag` is {run(FIRST)['sag']:.4f}." in FIRST.read_text()


@pytest.mark.ranks(2)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page(page):
    assert run(FIRST, page)["uh"].x.petsc_vec.norm() > 0
