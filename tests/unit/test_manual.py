"""The manual's links, and the files that it names."""

import re

import pytest

from tests.support.programs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_module_that_is_named_exists(page):
    for name in re.findall(r"[` ]((?:\w+/)+\w+\.py)\b", page.read_text()):
        assert (ROOT / name).exists() or (ROOT / "dispatcher" / name).exists(), name


def test_the_readme_lists_every_page_in_the_row_of_its_folder():
    readme = PAGES[0].read_text()
    for page in PAGES[1:]:
        row = re.search(
            rf"^\| {page.parent.name.replace('-', ' ')} \|.*", readme, re.MULTILINE | re.IGNORECASE
        )
        assert f"({page.relative_to(ROOT)})" in (readme if page.parent.name == "docs" else row[0])
