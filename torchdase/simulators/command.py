"""External programs as simulators."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import itertools
import json
import numbers
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torchdase._files.atomic import PathLike
from torchdase._numerics.streams import integer_seed
from torchdase.errors import InputError, SimulatorError, check_positive
from torchdase.simulators import folders, mistakes
from torchdase.simulators.curves import parse_curves
from torchdase.simulators.folders import Files
from torchdase.simulators.function import Fingerprint, Outcome, Simulator, Task, read_outcome
from torchdase.simulators.outputs import parse_outputs, read_tail
from torchdase.simulators.patterns import Patterns, read_patterns, search
from torchdase.simulators.processes import kill_tree
from torchdase.simulators.templates import check_placeholders, fill, used_names

if TYPE_CHECKING:
    from torchdase.space.space import Space

_SMALL_FILE = 2**21
# Curves are read whole, and every run's are stored.
_LARGEST_CURVES = 2**25
# A program may well write to such a file.
_LOG = re.compile(r"^[^.]*$|\.(log|txt|out|csv|jsonl?|db|exe)$")
_LOGS = ["stdout.txt", "stderr.txt"]


class Command(Simulator):
    """A program that is started for each run, in a new folder and without a shell.

    In the arguments and templates, `{name}` becomes that input's value, `{name:.3f}` formats it,
    `{seed}` becomes the run's seed, and `{run}` its id. Other braces stay as they are. A command
    that uses `{seed}` is random. The folder also gets `inputs.json`, `stdout.txt` and `stderr.txt`.

    Args:
        arguments: The program and its arguments. One that names an existing file is made absolute.
        templates: Input files to fill in for each run: a list of paths, whose names are kept, or a
            dict from the name to write to the template's path.
        files: Files and folders to copy into each run's folder as they are, given likewise.
        output: The file that holds the outputs; by default the standard output. It ends in JSON,
            CSV or a number, or has lines of name = value. For `calibrate`, it may have a table
            with a column for each curve.
        patterns: For any other text: by output, a regular expression whose first group is the
            number, or a pair of a file's name and that. Its last match counts.
        exit_codes: Those with which the program has succeeded.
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
        templates: Files = (),
        files: Files = (),
        output: str | None = None,
        patterns: Patterns | None = None,
        exit_codes: Collection[int] = (0,),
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
        codes = list(exit_codes) if isinstance(exit_codes, Collection) else [exit_codes]
        if not codes or not all(isinstance(code, numbers.Integral) for code in codes):
            raise InputError(f"exit_codes must be whole numbers, as (0, 1), not {exit_codes!r}.")
        named = folders.by_name("templates", templates)
        self._templates = {name: _read_template(path) for name, path in named.items()}
        self._files, self._exit_codes = folders.read_supporting(files), set(codes)
        self._output = None if output is None else folders.inside(output)
        self._patterns = read_patterns(patterns)
        own = {*self._templates, *dict(folders.members(self._files)), *self._results, "inputs.json"}
        words = self._words = [str(item) for item in arguments]
        self._arguments = [word if word in own else _absolute(word) for word in words]
        self._timeout = None if timeout is None else check_positive("timeout", timeout)
        self._directory = None if directory is None else Path(directory).expanduser().absolute()
        self._environment = {name: str(value) for name, value in (environment or {}).items()}
        self._accept_changes = accept_changes
        self._names: tuple[str, ...] = ()
        self._reads_curves = False

    def __repr__(self) -> str:
        return f"Command({self._arguments})"

    @property
    def _texts(self) -> list[str]:
        return [*self._arguments, *self._templates.values(), *self._environment.values()]

    @property
    def _results(self) -> list[str]:
        """The files that outputs are read from."""
        named = (self._output, *(own.file for own in self._patterns.values()))
        return [*filter(None, named), *_LOGS]

    @property
    def _random(self) -> bool:
        return "seed" in used_names(self._texts, {"seed", *self._names}) - set(self._names)

    def _named_files(self) -> dict[str, str]:
        """The contents of the small ones among the arguments and the supporting files."""
        paths = {Path(word).name: Path(word) for word in self._arguments if _is_file(word)}
        paths |= itertools.islice(folders.members(self._files), 1000)
        return {
            name: _read_template(path)
            for name, path in paths.items()
            if path.stat().st_size < _SMALL_FILE
            and os.access(path, os.R_OK)
            and name not in (*self._templates, *self._results)
        }

    @property
    def _fingerprint(self) -> Fingerprint:
        """Without folders, since a study may be moved."""
        words = [os.path.basename(word) if os.path.isabs(word) else word for word in self._words]
        words[0] = re.sub(r"^python[\d.]*(\.exe)?$", "python", words[0])
        parts = {"the command": repr((words, self._output, sorted(self._environment.items())))}
        parts |= {f"the template {name}": text for name, text in self._templates.items()}
        parts |= {
            f"the pattern of {name}": repr((own.expression.pattern, own.file))
            for name, own in self._patterns.items()
        }
        files = {
            name: text
            for name, text in self._named_files().items()
            if name.split("/")[0] in self._files or not _LOG.search(name)
        }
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
        folders.check_apart(self._files, prepared._directory)
        return prepared

    def _giving_curves(self) -> Simulator:
        giving = copy.copy(self)
        giving._reads_curves = True
        return giving

    def _simulate(self, tasks: Sequence[Task]) -> list[Any]:
        (task,) = tasks
        return [self._attempt(task).outcome]

    def _attempt(self, task: Task) -> Attempt:
        assert self._directory is not None
        inputs = (
            task.x if isinstance(task.x, dict) else dict(zip(self._names, task.row, strict=True))
        )
        values = {"seed": integer_seed(task.seed, task.stream), "run": task.run, **inputs}
        folder = folders.new_folder(self._directory, task.run, self._files)
        (folder / "inputs.json").write_text(json.dumps(values, indent=2))
        for name in (*self._results, *self._templates):
            # A copied folder may hold the results of a run by hand.
            (folder / name).unlink(missing_ok=True)
        filled = {name: (text, fill(text, values)) for name, text in self._templates.items()}
        for name, (_, text) in filled.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))
        arguments = [fill(word, values) for word in self._arguments]
        try:
            outcome = self._outcome(folder, inputs, self._execute(folder, arguments, values))
        except SimulatorError as error:
            outcome = Outcome({}, f"{error}{_details(folder, None)}")
        return Attempt(outcome, folder, arguments, filled)

    def _outcome(self, folder: Path, inputs: Mapping[str, Any], code: int) -> Outcome:
        try:
            outcome, faults = self._read(folder, inputs)
        except SimulatorError as error:
            outcome, faults = Outcome({}), [str(error)]
        if code not in self._exit_codes:
            whole = code > 0 and not faults and not outcome.failure
            advice = "\nIt gave outputs. If that code is normal, list it in exit_codes." * whole
            details = _details(folder, whole or code in (126, 127)).rstrip()
            return Outcome({}, f"The program ended with exit code {code}{details}{advice}")
        if not faults:
            return outcome._replace(hint=f"\nIts folder is {folder}")
        reason = f"{'; '.join(faults)}{_details(folder, True)}"
        if any(value == value for value in outcome.outputs.values()):
            return outcome._replace(hint=f", since {reason}")
        advice = "\nFor other text than that or name = value, give patterns." * (
            "JSON" in faults[0]
        )
        return Outcome({}, f"{reason[0].upper()}{reason[1:].rstrip()}{advice}")

    def _read(self, folder: Path, inputs: Mapping[str, Any]) -> tuple[Outcome, list[str]]:
        """The outputs, and why any is missing."""
        if self._patterns:
            outputs, faults = search(
                self._patterns, folder, [self._output] if self._output else _LOGS
            )
            return Outcome(outputs), faults
        source = folder / (self._output or _LOGS[0])
        if not source.is_file():
            raise SimulatorError(f"The program did not write {self._output}")
        is_table = source.suffix.lower() in (".csv", ".tsv")
        if self._reads_curves:
            if source.stat().st_size > _LARGEST_CURVES:
                raise SimulatorError(f"{source.name} has more than {_LARGEST_CURVES >> 20} MB")
            text = read_tail(source, _LARGEST_CURVES)
            return read_outcome(parse_curves(text, is_table, inputs)), []
        return read_outcome(parse_outputs(read_tail(source), is_table, inputs)), []

    def _execute(self, folder: Path, arguments: list[str], values: Mapping[str, Any]) -> int:
        program = shutil.which(folder / arguments[0]) or shutil.which(arguments[0]) or arguments[0]
        added = {name: fill(value, values) for name, value in self._environment.items()}
        with (folder / _LOGS[0]).open("wb") as out, (folder / _LOGS[1]).open("wb") as errors:
            try:
                process = subprocess.Popen(
                    [program, *arguments[1:]],
                    cwd=folder,
                    env=os.environ | added,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=errors,
                    start_new_session=True,
                )
            except OSError as error:
                raise SimulatorError(
                    f"{mistakes.CANNOT_START} {arguments[0]!r}: {error.strerror}"
                ) from None
        try:
            return _wait(process, self._timeout)
        except subprocess.TimeoutExpired:
            raise SimulatorError(f"Timed out after {self._timeout:g} s") from None
        finally:
            if process.returncode is None:
                kill_tree(process.pid)
                process.wait()


class Attempt(NamedTuple):
    outcome: Outcome
    folder: Path
    arguments: list[str]
    templates: dict[str, tuple[str, str]]  # by name, before and after they were filled in


def attempt(command: Command, task: Task) -> Attempt:
    """One run of a prepared command, with all that a user may want to look at."""
    return command._attempt(task)


def _details(folder: Path, suspect: bool | None) -> str:
    """What follows a failure's reason. With `suspect` it is the set-up's, if not the model's."""
    errors = read_tail(folder / _LOGS[1])[-2000:].strip()
    logs = f"{errors}\n{read_tail(folder / _LOGS[0])[-2000:]}"
    telling = None if suspect is None else mistakes.telling_line(logs)
    mistaken = telling or (suspect and not mistakes.blames_the_model(logs))
    line = telling or "".join(errors.splitlines()[-1:])
    verdict = f"\n{mistakes.MISTAKE}" if mistaken else ""
    return f"{f': {line[:200]}' * bool(line)}{verdict}\nIts folder is {folder}\n{errors}"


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


def _read_template(path: PathLike) -> str:
    try:
        # Bytes that are not UTF-8, and the line ends, pass through unchanged.
        return Path(path).expanduser().read_bytes().decode("utf-8", "surrogateescape")
    except OSError as error:
        raise InputError(f"Cannot read the template {path}: {error.strerror}.") from error
