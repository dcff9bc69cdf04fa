"""The peers' whole searches, kept in `traces/` because they take hours and count runs, not seconds.

A record is found by all that it depends on: the peer's version, its settings, the problem and the
budget. torchdase's own searches are never kept.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent / "traces"


def kept(package: str, compute: Callable[[], Any], **key: Any) -> Any:
    """What `compute` returns, from the package's file if a record there has this key."""
    path = FOLDER / f"{package.lower()}.jsonl"
    key = json.loads(json.dumps({"version": version(package), **key}))
    for record in map(json.loads, path.read_text().splitlines() if path.exists() else ()):
        if record["key"] == key:
            return record["result"]
    result = compute()
    FOLDER.mkdir(exist_ok=True)
    with path.open("a") as file:
        file.write(json.dumps({"key": key, "result": result}, separators=(",", ":")) + "\n")
    return result
