"""Writing a file wholly or not at all. It imports no torch, so that commands start quickly."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from torchdase.errors import StorageError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes) -> None:
    """Readers see the old file or the whole new one, whatever happens in between."""
    path = Path(path).expanduser()
    temporary = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()
