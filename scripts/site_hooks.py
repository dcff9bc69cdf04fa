"""MkDocs hooks: the pages outside docs/ join the site, and examples get their results."""

from __future__ import annotations

import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from page_examples import BLOCK, ROOT, results_of

_MOST_LINES = 40


def _uri(path: str) -> str:
    """Where a file of the repository is in the site."""
    path = f"{path}/README.md" if (ROOT / path).is_dir() else path
    path = {"README.md": "index.md", "LICENSE": "LICENSE.txt"}.get(path, path)
    return path.removeprefix("docs/").replace(".ipynb", ".md")


def _source(uri: str) -> str:
    return (
        "README.md"
        if uri == "index.md"
        else f"docs/{uri}"
        if (ROOT / "docs" / uri).exists()
        else uri
    )


def _result(text: str, pictures: list[str]) -> str:
    lines = text.rstrip().splitlines()
    lines = lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], "…"]
    printed = ['```text title="Output"', *lines, "```"] if lines else []
    images = (f"\n![What the example draws](data:image/png;base64,{own})" for own in pictures)
    return "\n".join(["", "", *printed, *images])


def _notebook(path: Path) -> str:
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            data = [own.get("data", {"text/plain": own.get("text", "")}) for own in cell["outputs"]]
            text = "".join("".join(own["text/plain"]) for own in data if "image/png" not in own)
            pictures = [own["image/png"].strip() for own in data if "image/png" in own]
            source = f"```python\n{source}\n```{_result(text, pictures)}"
        parts.append(source)
    return "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    examples = (ROOT / "examples").rglob("*.*")
    kinds = (".md", ".py", ".csv", ".toml", ".cir", ".lib", ".inp")
    paths = [own for own in examples if own.suffix in kinds and "run-0" not in str(own)]
    for path in [*paths, *ROOT.glob("*.md"), ROOT / "LICENSE", *ROOT.glob("notebooks/*.*")]:
        content = _notebook(path) if path.suffix == ".ipynb" else path.read_text("utf-8")
        files.append(
            File.generated(config, _uri(path.relative_to(ROOT).as_posix()), content=content)
        )
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    uri = page.file.src_uri
    source = _source(uri)

    def relinked(match: re.Match[str]) -> str:
        target = _uri(posixpath.normpath(posixpath.join(posixpath.dirname(source), match[2])))
        return match[1] + posixpath.relpath(target, posixpath.dirname(uri) or ".")

    markdown = re.sub(r'(\]\(|src=")(?!\w+:)([\w./-]+)(?=[)#"])', relinked, markdown)
    if source.startswith(("examples/", "notebooks/")):
        return markdown
    results = iter(results_of(ROOT / source))
    return BLOCK.sub(lambda match: match[0] + _result(**next(results)), markdown)
