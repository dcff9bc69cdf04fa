"""Model files: tensors and a JSON header in the safetensors format, which executes nothing."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchdase._files.atomic import PathLike, write_atomically
from torchdase._numerics.devices import to_numpy
from torchdase.errors import StorageError

FORMAT = "torchdase-model"
# A file has the lowest version whose readers predict from it rightly, which its header may name.
FIRST_VERSION, VERSION = 1, 2


def version_of(header: dict[str, Any]) -> int:
    return header.get("version", FIRST_VERSION)


def write_archive(path: PathLike, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    text = json.dumps(header)
    metadata = {"format": FORMAT, "version": str(version_of(header)), "header": text}
    metadata["sha256"] = _digest(text, tensors)
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    path = Path(path).expanduser()
    if not path.is_file():
        raise StorageError(f"There is no file {path}.")
    try:
        with safetensors.safe_open(path, framework="pt", device="cpu") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if metadata.get("format") != FORMAT:
                raise StorageError(f"{path} is not a torchdase model.")
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise StorageError(f"{path} is not a torchdase model, or is damaged: {error}") from error
    if metadata.get("version") not in [str(known) for known in range(FIRST_VERSION, VERSION + 1)]:
        raise StorageError(
            f"{path} has format version {metadata.get('version')}, and this torchdase reads "
            f"versions up to {VERSION}. Upgrade torchdase."
        )
    if metadata.get("sha256") != _digest(metadata.get("header", ""), tensors):
        raise StorageError(f"{path} is damaged: its checksum does not match its content.")
    return json.loads(metadata["header"]), tensors


def group(tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
    """The tensors whose names have the prefix, without it."""
    return {name.removeprefix(prefix): v for name, v in tensors.items() if name.startswith(prefix)}


def _digest(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + to_numpy(tensors[name]).tobytes())
    return digest.hexdigest()
