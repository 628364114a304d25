"""The examples in the README and the manual run, and their links lead somewhere."""

import re

import pytest

from tests.problems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
RUNNABLE = [str(x.relative_to(ROOT)) for x in PAGES if "\nassert " in x.read_text("utf-8")]


@pytest.mark.parametrize("page", RUNNABLE)
@pytest.mark.slow
def test_examples_run_and_meet_their_own_assertions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall((ROOT / page).read_text("utf-8")))
    assert "assert" in code
    exec(code, {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, heading in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
