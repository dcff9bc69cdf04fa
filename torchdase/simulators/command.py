"""External programs as simulators."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import itertools
import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdase._numerics.streams import integer_seed
from torchdase.errors import InputError, SimulatorError, check_positive
from torchdase.simulators.function import Fingerprint, Simulator, Task
from torchdase.simulators.outputs import parse_outputs, read_tail
from torchdase.simulators.processes import kill_tree
from torchdase.simulators.templates import check_placeholders, fill, used_names

if TYPE_CHECKING:
    from torchdase.space.space import Space

PathLike = str | os.PathLike[str]

_SMALL_FILE = 2**21
# A program may well write to such a file.
_LOG = re.compile(r"^[^.]*$|\.(log|txt|out|csv|jsonl?|db|exe)$")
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
        accept_changes: Go on with a study whose earlier runs had other arguments or templates.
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
        accept_changes: bool = False,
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
        words = self._words = [str(item) for item in arguments]
        self._arguments = [word if word in own else _absolute(word) for word in words]
        self._timeout = None if timeout is None else check_positive("timeout", timeout)
        self._directory = None if directory is None else Path(directory).expanduser().absolute()
        self._environment = {name: str(value) for name, value in (environment or {}).items()}
        self._accept_changes = accept_changes
        self._names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Command({self._arguments})"

    @property
    def _texts(self) -> list[str]:
        return [*self._arguments, *self._templates.values(), *self._environment.values()]

    @property
    def _random(self) -> bool:
        return "seed" in used_names(self._texts, {"seed", *self._names}) - set(self._names)

    def _named_files(self) -> dict[str, str]:
        """The contents of the small ones among the arguments."""
        paths = (Path(word) for word in self._arguments if _is_file(word))
        small = (path for path in paths if path.stat().st_size < _SMALL_FILE)
        return {path.name: _read_template(path) for path in small if os.access(path, os.R_OK)}

    @property
    def _fingerprint(self) -> Fingerprint:
        """Without folders, since a study may be moved."""
        words = [os.path.basename(word) if os.path.isabs(word) else word for word in self._words]
        words[0] = re.sub(r"^python[\d.]*(\.exe)?$", "python", words[0])
        parts = {"the command": repr((words, self._output, sorted(self._environment.items())))}
        parts |= {f"the template {name}": text for name, text in self._templates.items()}
        files = {name: text for name, text in self._named_files().items() if not _LOG.search(name)}
        return Fingerprint(_hashed(parts), _hashed(files), self._accept_changes)

    def _check_inputs(self, space: Space, varied: Collection[str]) -> None:
        # Workers import this module, and must not pay for the spaces' torch.
        from torchdase.space.space import coding

        own = coding(space)
        x = own.point(own.levels[2])
        inputs = x if isinstance(x, dict) else dict(zip(space, x.tolist(), strict=True))
        values = {"seed": 1, "run": 0, **inputs}
        check_placeholders(self._texts, values, varied, self._named_files())

    def _prepared(self, space: Space, device: Any, crn: bool, folder: str | None) -> Simulator:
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
            (folder / name).write_bytes(fill(template, values).encode("utf-8", "surrogateescape"))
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
        arguments = [fill(word, values) for word in self._arguments]
        arguments[0] = shutil.which(arguments[0]) or arguments[0]
        added = {name: fill(value, values) for name, value in self._environment.items()}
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
            code = _wait(process, self._timeout)
        except subprocess.TimeoutExpired:
            raise SimulatorError(f"Timed out after {self._timeout:g} s") from None
        finally:
            if process.returncode is None:
                kill_tree(process.pid)
                process.wait()
        if code:
            raise SimulatorError(f"The program ended with exit code {code}")


def _hashed(texts: Mapping[str, str]) -> dict[str, str]:
    """Line ends change when a file goes to another system, and mean nothing."""
    plain = {
        n: t.replace("\r\n", "\n").encode("utf-8", "surrogateescape") for n, t in texts.items()
    }
    return {name: hashlib.sha256(content).hexdigest()[:16] for name, content in plain.items()}


def _is_file(word: str) -> bool:
    return os.path.isabs(word) and os.path.isfile(word)


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int:
    # On Windows, Ctrl-C cannot interrupt a wait, so there it is in short parts.
    while os.name == "nt" and (timeout is None or timeout > 1):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(0.5)
        timeout = timeout and timeout - 0.5
    return process.wait(timeout)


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
