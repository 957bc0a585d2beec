"""The manual hangs together: its links lead somewhere, and its index has every page."""

import functools
import re
from urllib.parse import unquote

import pytest

from harness import ROOT, run_ringlb

pytestmark = pytest.mark.once

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def links_in(page):
    """(file, anchor) for each link within the project."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page))):
        if not re.match(r"\w+:", target):
            path, _, anchor = unquote(target).partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@functools.cache
def anchors_of(page):
    """As GitHub makes them: a heading that comes again gets a number."""
    names = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
             for heading in re.findall(r"^#+ (.*)", prose_of(page), re.M)]
    return {f"{name}-{earlier}" if (earlier := names[:i].count(name)) else name
            for i, name in enumerate(names)}


def test_every_link_and_anchor_resolves():
    links = [(page, *link) for page in PAGES for link in links_in(page)]
    assert len(links) > 200
    assert [f"{page.name}: {target.name}#{anchor}" for page, target, anchor in links
            if not target.exists() or (anchor and anchor not in anchors_of(target))] == []


def test_the_readme_links_to_every_page():
    linked = {target for target, _ in links_in(ROOT / "README.md")}
    assert [page.name for page in PAGES if page not in linked] == ["README.md"]


def test_only_the_configuration_page_has_tables_of_defaults():
    pages = [page.name for page in PAGES if "| Field | Default |" in page.read_text()]
    assert pages == ["configuration.md"]


def test_the_changelogs_begin_with_this_version():
    version = run_ringlb("--version").stdout.split()[1]
    assert re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == version
    assert (ROOT / "debian/changelog").read_text().startswith(f"ringlb ({version}) ")
