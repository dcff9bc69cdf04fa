"""External programs as simulators."""

from __future__ import annotations

import copy
import difflib
import itertools
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdase._numerics.streams import integer_seed
from torchdase.errors import InputError, SimulatorError, check_positive
from torchdase.simulators.function import Simulator, Task
from torchdase.simulators.outputs import parse_outputs, read_tail
from torchdase.simulators.processes import kill_tree

if TYPE_CHECKING:
    from torchdase.space.space import Space

PathLike = str | os.PathLike[str]

_PLACEHOLDER = re.compile(r"\{([^{}:\n]+)(?::([^{}\n]*))?\}")
_LOGS = ("stdout.txt", "stderr.txt")


class Command(Simulator):
    """A program that is started for each run, in a new folder and without a shell.

    In the arguments and templates, `{name}` becomes that input's value, `{name:.3f}` formats it,
    `{seed}` becomes the run's seed, and `{run}` its id. Other braces stay as they are. A command
    that uses `{seed}` is random. The folder also gets `inputs.json`, `stdout.txt` and `stderr.txt`.

    Args:
        arguments: The program and its arguments. One that names an existing file is made absolute.
        templates: Input files to fill in for each run: a list of paths, whose names are kept, or a
            dict from the name to write to the template's path.
        output: The file that holds the outputs, as JSON, CSV or a number. By default they are
            read from the end of the standard output.
        timeout: Seconds after which the program and all that it started are ended.
        directory: Where the runs' folders go. By default beside the study's file, or else in the
            temporary folder.
        environment: Variables to set for the program.
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] | Mapping[str, PathLike] = (),
        output: str | None = None,
        timeout: float | None = None,
        directory: PathLike | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(arguments, str | os.PathLike) or not arguments:
            raise InputError(
                "arguments must be a list such as ['simulate', '--speed', '{speed}'], because no "
                "shell splits it."
            )
        if isinstance(templates, str | os.PathLike):
            templates = [templates]
        if not isinstance(templates, Mapping):
            templates = {Path(path).name: path for path in templates}
        self._templates = {_inside(name): _read_template(path) for name, path in templates.items()}
        self._output = None if output is None else _inside(output)
        own = {*self._templates, self._output, "inputs.json", *_LOGS}
        words = [str(item) for item in arguments]
        self._arguments = [word if word in own else _absolute(word) for word in words]
        self._timeout = None if timeout is None else check_positive("timeout", timeout)
        self._directory = None if directory is None else Path(directory).expanduser().absolute()
        self._environment = {name: str(value) for name, value in (environment or {}).items()}
        self._names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Command({self._arguments})"

    @property
    def _placeholders(self) -> set[str]:
        texts = [*self._arguments, *self._templates.values(), *self._environment.values()]
        return {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}

    @property
    def _random(self) -> bool:
        return "seed" in self._placeholders - set(self._names)

    def _prepared(self, space: Space, device: Any, crn: bool, folder: str | None) -> Simulator:
        known, used = [*space.names, "seed", "run"], self._placeholders
        for name in sorted(used - set(known)):
            unused = {other.lower(): other for other in known if other not in used}
            if near := difflib.get_close_matches(name.strip().lower(), unused, 1, 0.75):
                raise InputError(
                    f"The command has {{{name}}}, which is no input. Did you mean "
                    f"{{{unused[near[0]]}}}?"
                )
        prepared = copy.copy(self)
        prepared._names = space.names
        prepared._directory = self._directory or Path(
            folder or tempfile.mkdtemp(prefix="torchdase-")
        )
        return prepared

    def _simulate(self, tasks: Sequence[Task]) -> list[Any]:
        (task,) = tasks
        inputs = (
            task.x if isinstance(task.x, dict) else dict(zip(self._names, task.row, strict=True))
        )
        values = {"seed": integer_seed(task.seed, task.stream), "run": task.run, **inputs}
        folder = self._new_folder(task.run)
        (folder / "inputs.json").write_text(json.dumps(values, indent=2))
        for name, template in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(_fill(template, values).encode("utf-8", "surrogateescape"))
        try:
            self._execute(folder, values)
            source = folder / (self._output or _LOGS[0])
            if not source.is_file():
                raise SimulatorError(f"The program did not write {self._output}")
            return [parse_outputs(read_tail(source), source.suffix.lower() in (".csv", ".tsv"))]
        except SimulatorError as error:
            errors = read_tail(folder / _LOGS[1])[-2000:].strip()
            last = f": {errors.splitlines()[-1][:200]}" if errors else ""
            raise SimulatorError(f"{error}{last}\nIts folder is {folder}\n{errors}") from None

    def _new_folder(self, run: int) -> Path:
        """Never an old one, whose output could be taken for this run's."""
        assert self._directory is not None
        for attempt in itertools.count(1):
            folder = self._directory / f"run-{run:06}{f'-{attempt}' * (attempt > 1)}"
            try:
                folder.mkdir(parents=True)
            except FileExistsError:
                continue
            break
        return folder

    def _execute(self, folder: Path, values: Mapping[str, Any]) -> None:
        arguments = [_fill(word, values) for word in self._arguments]
        arguments[0] = shutil.which(arguments[0]) or arguments[0]
        added = {name: _fill(value, values) for name, value in self._environment.items()}
        with (folder / _LOGS[0]).open("wb") as out, (folder / _LOGS[1]).open("wb") as errors:
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    env=os.environ | added,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=errors,
                    start_new_session=True,
                )
            except OSError as error:
                raise SimulatorError(f"Cannot start {arguments[0]!r}: {error.strerror}") from None
        try:
            code = process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            raise SimulatorError(f"Timed out after {self._timeout:g} s") from None
        finally:
            if process.returncode is None:
                kill_tree(process.pid)
                process.wait()
        if code:
            raise SimulatorError(f"The program ended with exit code {code}")


def _fill(text: str, values: Mapping[str, Any]) -> str:
    """In one pass, so that a value which looks like a placeholder stays as it is."""

    def replacement(match: re.Match[str]) -> str:
        return format(values[match[1]], match[2] or "") if match[1] in values else match[0]

    return _PLACEHOLDER.sub(replacement, text)


def _absolute(word: str) -> str:
    return os.path.abspath(word) if os.path.isfile(word) else word


def _inside(name: PathLike) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{str(name)!r} must be a name inside the run's own folder.")
    return str(name)


def _read_template(path: PathLike) -> str:
    try:
        # Bytes that are not UTF-8, and the line ends, pass through unchanged.
        return Path(path).expanduser().read_bytes().decode("utf-8", "surrogateescape")
    except OSError as error:
        raise InputError(f"Cannot read the template {path}: {error.strerror}.") from error
