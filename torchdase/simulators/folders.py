"""A run's own folder, and the files that are copied there."""

from __future__ import annotations

import itertools
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from torchdase._files.atomic import PathLike
from torchdase.errors import InputError

# A list of paths, whose names are kept, or the path for each name in the run's folder.
Files = Sequence[PathLike] | Mapping[str, PathLike]


def inside(name: PathLike) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{str(name)!r} must be a name inside the run's own folder.")
    return str(name)


def by_name(what: str, files: Files) -> dict[str, Path]:
    files = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(files, Mapping):
        paths = dict.fromkeys(Path(os.path.abspath(os.path.expanduser(own))) for own in files)
        if len(files := {path.name: path for path in paths}) < len(paths):
            raise InputError(f"Two {what} have the same name. Give a dict from names to paths.")
    return {inside(name): Path(path).expanduser().absolute() for name, path in files.items()}


def read_supporting(files: Files) -> dict[str, Path]:
    """A name with * or ? stands for all that match it."""
    if not isinstance(files, Mapping):
        given = [files] if isinstance(files, str | os.PathLike) else files
        files = [path for own in given for path in _matching(Path(own))]
    found = by_name("files", files)
    for path in found.values():
        if not path.exists():
            raise InputError(f"files has {path}, which does not exist.")
    return found


def _matching(path: Path) -> list[Path]:
    return [path] if path.exists() else sorted(path.parent.glob(path.name)) or [path]


def members(files: Mapping[str, Path]) -> Iterator[tuple[str, Path]]:
    """Each single file, with its name in a run's folder."""
    for name, path in files.items():
        for own in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if own.is_file():
                yield (Path(name) / own.relative_to(path)).as_posix(), own


def check_apart(files: Mapping[str, Path], directory: Path) -> None:
    for path in files.values():
        if directory.resolve().is_relative_to(path.resolve()):
            raise InputError(
                f"files has {path}, which holds the runs' own folders. List what is in it instead."
            )


def new_folder(directory: Path, run: int, files: Mapping[str, Path]) -> Path:
    """Never an old one, whose output could be taken for this run's."""
    for attempt in itertools.count(1):
        folder = directory / f"run-{run:06}{f'-{attempt}' * (attempt > 1)}"
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    # Copies, and no links, since a program may write to them.
    for name, path in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            shutil.copytree(path, folder / name, dirs_exist_ok=True)
        else:
            shutil.copy2(path, folder / name)
    return folder
