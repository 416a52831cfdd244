"""The manual's code runs, page by page, and its links and names are whole."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import flexmpc_casadi as fm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code_of(page):
        exec(block, namespace)
    plt.close("all")
    assert namespace["fm"] is fm


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / name).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / name).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_reference_names_all_that_is_exported():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    code = " ".join(re.findall(r"`([^`]+)`", reference) + re.findall(r"^    (.*)", reference, re.MULTILINE))
    named = set(re.findall(r"\w+", code))
    assert set(fm.__all__) <= named
    for controller in (fm.FlexMPC, fm.StandardMPC, fm.OutputFeedback, fm.Plan):
        assert {name for name in dir(controller) if not name.startswith("_")} <= named
