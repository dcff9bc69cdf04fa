"""Runs the examples of a page of the manual, in order, and keeps what they print and draw.

A comment above a block says "file: NAME" to write it there, or "not run: REASON".
"""

from __future__ import annotations

import base64
import contextlib
import functools
import hashlib
import io
import json
import re
import shlex
import tempfile
import warnings
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- (file|not run): (.*?) -->\n)?```(\w+)\n(.*?)```", re.S)
# The tests run every page, so a site that is built after them need not.
_KEPT = ROOT / "build" / "examples"


def _commands(text: str) -> None:
    from torchdase.cli.main import main

    for words in map(shlex.split, re.findall(r"^torchdase ([^#\n]*)", text, re.M)):
        try:
            main(words)
        except SystemExit as ending:
            if ending.code:
                raise RuntimeError(f"torchdase {shlex.join(words)} failed.") from None


def _pictures() -> list[str]:
    import matplotlib.pyplot as plt

    found = []
    for figure in map(plt.figure, plt.get_fignums()):
        figure.savefig(content := io.BytesIO(), format="png", dpi=100)
        found.append(base64.b64encode(content.getvalue()).decode())
    plt.close("all")
    return found


@functools.cache
def _package() -> bytes:
    paths = sorted((ROOT / "torchdase").rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _kept(page: Path) -> Path:
    code = repr(BLOCK.findall(page.read_text("utf-8"))).encode()
    return _KEPT / f"{hashlib.sha256(_package() + code).hexdigest()}.json"


def run(page: Path) -> list[dict[str, Any]]:
    """For each block: its `text`, and its `pictures` as PNG in base 64."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    plt.close("all")
    names, results = {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for mark, detail, language, text in BLOCK.findall(page.read_text("utf-8")):
            code = compile(text, page.name, "exec") if language == "python" else None
            printed = io.StringIO()
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                if mark == "file":
                    Path(detail).write_text(text, "utf-8")
                elif not mark and code:
                    exec(code, names)
                elif not mark and language == "sh":
                    _commands(text)
            shown = printed.getvalue().replace(f"{Path.cwd()}/", "")
            results.append({"text": shown, "pictures": _pictures()})
    _KEPT.mkdir(parents=True, exist_ok=True)
    _kept(page).write_text(json.dumps(results))
    return results


def results_of(page: Path) -> list[dict[str, Any]]:
    if not BLOCK.search(page.read_text("utf-8")):
        return []
    if _kept(page).exists():
        return json.loads(_kept(page).read_text())
    # It is for the tests to say whether an example warns.
    with warnings.catch_warnings(action="ignore"):
        return run(page)
