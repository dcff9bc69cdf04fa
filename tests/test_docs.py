"""The manual's examples run, its links lead somewhere, and the names it mentions exist."""

import operator
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchdase as td
from torchdase.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# A comment above a block says "file: NAME" to write it there, or "not run: REASON".
BLOCK = re.compile(r"(?:<!-- (file|not run): (.*?) -->\n)?```(\w+)\n(.*?)```", re.S)


def pages(chosen=PAGES):
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def run_commands(text):
    for words in map(shlex.split, re.findall(r"^torchdase ([^#\n]*)", text, re.M)):
        with pytest.raises(SystemExit) as ending:
            main(words)
        assert ending.value.code == 0, words


@pages([page for page in PAGES if "```python" in page.read_text("utf-8")])
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for mark, detail, language, text in BLOCK.findall(page.read_text("utf-8")):
        code = compile(text, page.name, "exec") if language == "python" else None
        if mark == "file":
            Path(detail).write_text(text, "utf-8")
        elif not mark and code:
            exec(code, names)
        elif not mark and language == "sh":
            run_commands(text)
    plt.close("all")
    assert len(names) > 2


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
