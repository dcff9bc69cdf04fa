"""The manual's examples run, its links lead somewhere, and the names it mentions exist."""

import json
import operator
import re

import pytest

import torchdase as td
from scripts.page_examples import BLOCK, ROOT, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def pages(chosen=PAGES):
    return pytest.mark.parametrize("page", chosen, ids=lambda page: str(page.relative_to(ROOT)))


@pages([page for page in PAGES if "```python" in page.read_text("utf-8")])
def test_the_examples_of_a_page_run_in_order_and_show_something(page):
    assert any(own["text"] or own["pictures"] for own in run(page))


@pages()
def test_links_lead_to_a_file_and_a_heading(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pages()
def test_every_name_that_a_page_mentions_exists(page):
    for name in re.findall(r"\btd\.(\w+(?:\.\w+)*)", page.read_text("utf-8")):
        assert operator.attrgetter(name)(td) is not None


@pages(sorted(ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_is_stored_with_its_results(page):
    cells = [own for own in json.loads(page.read_text("utf-8"))["cells"] if "outputs" in own]
    kinds = {output["output_type"] for cell in cells for output in cell["outputs"]}
    assert all(cell["execution_count"] for cell in cells)
    assert "display_data" in kinds
    assert "error" not in kinds
