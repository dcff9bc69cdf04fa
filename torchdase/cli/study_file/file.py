"""A study file, with the study and the simulator that it describes."""

from __future__ import annotations

import importlib
import importlib.util
import itertools
import os
import shlex
import sys
import tomllib
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager
from pathlib import Path
from typing import Any

import pydantic

import torchdase as td
from torchdase._files.atomic import write_atomically
from torchdase._numerics.devices import CPU
from torchdase.cli.study_file import tasks
from torchdase.cli.study_file.sections import Settings, explain
from torchdase.cli.study_file.tasks import robust_goal
from torchdase.errors import InputError
from torchdase.simulators.function import prepare
from torchdase.space.space import as_space, coding
from torchdase.study.storage.identity import DifferentStudyError
from torchdase.study.study import planner_of, stored_seed


class StudyFile:
    """Paths in it are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.absolute().parent
        try:
            self.settings = Settings.model_validate(tomllib.loads(path.read_text("utf-8-sig")))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
        except pydantic.ValidationError as error:
            raise InputError(f"{path}: {explain(error)}") from None
        items, task = {}, self.settings.task
        for name, item in self.settings.inputs.items():
            try:
                items[name] = item.build()
            except InputError as error:
                raise InputError(f"{path}: inputs.{name}: {error}") from None
        pairs = {
            (name, other): value
            for name, item in self.settings.inputs.items()
            for other, value in item.correlation.items()
        }
        try:
            self.space = td.Space(items, correlation=pairs or None)
            tasks.check_keys(task)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        inputs = self.settings.inputs.items()
        self.units = {name: own.unit for name, own in inputs if own.unit} | self.settings.units
        self.storage = self.folder / (self.settings.storage or f"{path.stem}.db")

    def open(self, seed: int | None, device: str) -> td.Study:
        """A seed from the command line wins over the file's, and a stored one over the default."""
        try:
            return self._study(self.storage, seed, device)
        except DifferentStudyError as error:
            fill = "".join(f" --fill {shlex.quote(f'{name}=...')}" for name in error.new_inputs)
            own = shlex.join([str(self.path), os.path.relpath(self.storage)])
            remedy = f"Undo the change, or carry its runs over: torchdase add {own}{fill}"
            raise DifferentStudyError(error.finding, remedy) from None

    def check_variation(self, simulator: Any) -> None:
        """Refuse a robust task in which nothing varies, before a file is made for it."""
        task, space = self.settings.task, as_space(self.space)
        if task.kind != "robust" or task.tolerances or coding(space).uncertain:
            return
        # A mistake in the goal itself is the more useful one to name.
        robust_goal(task)
        takes_streams = prepare(simulator, self.space, list(space), CPU, False, None)[1]
        if not (takes_streams or self.settings.simulator.random):
            raise InputError(
                "A robust task needs Uncertain inputs or tolerances, or a random simulator."
            )

    @contextmanager
    def successor(self, seed: int | None, device: str) -> Iterator[tuple[td.Study, Path]]:
        """A new study that takes the stored one's place if all goes well, and where that goes."""
        old = self.storage
        names = (old.with_stem(f"{old.stem}-{number}") for number in itertools.count(1))
        kept, new = (
            next(own for own in names if not own.exists()),
            old.with_name(f".{old.name}.new"),
        )
        new.unlink(missing_ok=True)
        try:
            with closing(planner_of(study := self._study(new, seed, device)).ledger.database):
                yield study, kept
            write_atomically(kept, old.read_bytes())
            new.replace(old)
        finally:
            new.unlink(missing_ok=True)

    def unstored(self, seed: int | None, device: str) -> td.Study:
        """The same study without any runs, and without a file."""
        return self._study(None, seed, device)

    def _study(self, storage: Path | None, seed: int | None, device: str) -> td.Study:
        settings = self.settings
        if seed is None and ("seed" in settings.model_fields_set or not self.storage.exists()):
            seed = settings.seed
        if seed is None:
            seed = stored_seed(self.storage)
        options = tasks.study_options(settings, self.space, self.folder, seed)
        return td.Study(self.space, storage=storage, device=device, **options)

    def simulator(self, accept_changes: bool = False) -> tuple[Any, float | None]:
        """What to run, and the time-out that the study itself must keep."""
        own = self.settings.simulator
        if (own.command is None) == (own.function is None):
            raise InputError(
                f"{self.path}: [simulator] needs either command or function. Without, use ask and "
                "tell."
            )
        if own.command is not None:
            with chdir(self.folder):
                return td.Command(
                    own.command,
                    templates=own.templates,
                    files=own.files,
                    output=own.output,
                    patterns={
                        name: item.pattern if item.file is None else (item.file, item.pattern)
                        for name, item in own.patterns.items()
                    },
                    exit_codes=own.exit_codes,
                    environment=own.environment,
                    timeout=own.timeout,
                    accept_changes=accept_changes,
                ), None
        if unused := own.model_fields_set & {"files", "patterns", "exit_codes", "environment"}:
            raise InputError(f"{self.path}: simulator.{min(unused)} goes with a command.")
        source, _, name = str(own.function).rpartition(":")
        try:
            return getattr(self._module(source), name), own.timeout
        except Exception as error:
            raise InputError(
                f"{self.path}: cannot load the function {own.function!r} ({type(error).__name__}: "
                f"{error}). Write it as 'model.py:simulate'."
            ) from error

    def _module(self, source: str) -> Any:
        sys.path.insert(0, str((self.folder / source).parent))
        if not source.endswith(".py"):
            return importlib.import_module(source)
        # A module that is not registered is sent to workers whole, so they need not have the file.
        spec = importlib.util.spec_from_file_location("torchdase_simulator", self.folder / source)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        finally:
            del sys.modules[spec.name]
        return module
