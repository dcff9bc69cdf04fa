"""What each column of a table of runs is, and how each run ended. All ways in decide it here."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdase._files.tables import evidence, status
from torchdase._files.tables.cells import UNCALCULATED
from torchdase._files.tables.layout import UNNAMED
from torchdase._files.tables.table import Table, rows_named
from torchdase._files.tables.values import folded
from torchdase.errors import InputError, listing

# A study's history has these after its inputs and outputs.
BOOKKEEPING = ("replication", "status", "stream", "iteration", "purpose", "failure")

# Whole numbers under these names count or label the runs, in whatever order they come.
_COUNTERS = re.compile(
    r"(run|trial|case|scenario|exp(eriment)?|eval|job|sample|rep(lication)?|row|sim|lauf|versuch)"
    r"(id|no|nr|num|number|index|order)|run|trial|id|index|no|nr|rep(lication|licate)?"
    r"|(random)?seed|stream|stdorder|lauf|essai|unnamed\d*|"
)
# Beside the first name, another program writes the others about its runs.
_COMPANIONS = {
    "runnumber": {"step"},
    "stdorder": {"pttype", "centerpt", "blocks"},
    "run": {"std", "block", "spacetype", "buildtype"},
    "evalid": {"interface"},
}
_NOTES = re.compile(
    r"(note|comment|remark|description|bemerkung|kommentar|notiz|remarque)(s|en|e)?"
)
_INPUT_NAME = re.compile(r"[a-hl-z]|[xX]\d+|[A-Z]:.+")
_NUMBER = re.compile(r"[-+.,(<>~]*\d")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{1,2}[./-](\d{1,2}|[A-Za-z]{3})[./-]\d{2,4}\b")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_SENTINELS = (-999, -9999, -99999, -999.9, 9999, 99999, 999999, 1e20, 1e30, -1e30, 1e99)
# With fewer runs than this left, a missing output is more likely a mistake than a failure.
_LEAST_RUNS = 3


def is_history(names: Collection[str]) -> bool:
    return sum(name in names for name in BOOKKEEPING) >= len(BOOKKEEPING) - 2


def endings(table: Table, taken: Collection[str]) -> tuple[np.ndarray, list[str]]:
    """Each run's "ok", "failed" or "pending", or "" if nothing is said; and the columns that say.

    Columns that are `taken` for inputs or outputs are no status.
    """
    found, columns = np.full(len(table.frame), "", object), []
    for name, column in table.frame.items():
        if name in taken or name in ("purpose", "failure") or _NOTES.fullmatch(status.key(name)):
            continue
        cells = column.map(str) if column.dtype == object else column
        cells = cells[column.notna().to_numpy() & (cells != "").to_numpy()]
        distinct = cells.unique()
        if len(distinct) > 50 or (meanings := status.meanings(name, distinct.tolist())) is None:
            continue
        if len(meanings) == 1 and not isinstance(next(iter(meanings)), str):
            meanings = {cell: own or "ok" for cell, own in meanings.items()}
        if unknown := [cell for cell, own in meanings.items() if own is None]:
            raise InputError(
                f"{table.place(cells.index[cells == unknown[0]][0], name)} has the status "
                f"{unknown[0]!r}, which is unknown. Write ok, failed or pending. If the column is "
                "no status, rename it."
            )
        said = np.array(
            [meanings.get(c if column.dtype != object else str(c), "") for c in column], object
        )
        found = np.where((found == "failed") | (said == ""), found, said)
        columns.append(name)
    return found, columns


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def _is_whole(column: pd.Series) -> bool:
    values = column.dropna()
    return _is_numeric(column) and bool(np.isfinite(values).all()) and not (values % 1).any()


def named_bookkeeping(table: Table, name: str) -> bool:
    """Whether its name and its values say that a column only keeps track of the runs."""
    names, key = list(table.frame), status.key(name)
    if name in BOOKKEEPING and is_history(names):
        return True
    column = table.frame[name]
    if any(key in _COMPANIONS.get(status.key(other), ()) for other in names):
        return _is_whole(column) or not _is_numeric(column)
    return bool(_COUNTERS.fullmatch(key)) and _is_whole(column)


def counts_rows(column: pd.Series, any_order: bool = False) -> bool:
    """Whether it goes up by one from row to row, but for a few that were deleted."""
    if len(column) < 4 or not _is_whole(column) or column.isna().any():
        return False
    values = column.to_numpy(np.float64)
    steps = np.diff(np.sort(values) if any_order else values)
    return bool((steps >= 1).all() and (steps == 1).mean() >= 0.8)


def _why_no_input(table: Table, name: str) -> str | None:
    """By the column alone."""
    column = table.frame[name]
    cells = column.dropna()
    if named_bookkeeping(table, name):
        return "bookkeeping"
    if cells.empty:
        return "empty"
    written = table.written.get(name, ())
    if len(written) > 3 and all(_CLOCK.fullmatch(str(cell)) for cell in written):
        times = [[*map(int, cell.split(":"))] for cell in written]
        if (
            times == sorted(times)
            and len(set(np.diff(np.dot([t[:2] for t in times], [60, 1])))) > 1
        ):
            return "the time of day"
    if column.dtype.kind in "mM":
        return "dates"
    text = not _is_numeric(column)
    cells = cells.map(str) if column.dtype == object else cells
    if name.startswith(UNNAMED) or (text and _NOTES.fullmatch(status.key(name))):
        return "notes"
    if text and 2 * len(cells) < len(column):
        return "notes, being mostly empty"
    if text and all(_DATE.match(str(cell)) for cell in cells.unique()):
        return "dates"
    if cells.nunique() == 1 and len(cells) == len(column):
        return f"always {cells.tolist()[0]!r}"
    if text and cells.nunique() > max(0.8 * len(column), 2):
        # Numbers that cannot be read must not pass for labels.
        if 2 * sum(bool(_NUMBER.match(str(cell))) for cell in cells) > len(cells):
            table.faults.setdefault(
                name,
                f"{table.place(cells.index[0], name)} has {cells.iloc[0]!r}, which is no number. "
                "Correct it, or if the column is no input name the others with --inputs.",
            )
            return None
        return "labels"
    return None


@dataclass
class Runs:
    """The successful runs of a table. An output may be NaN where another is not."""

    X: pd.DataFrame
    y: pd.DataFrame
    streams: pd.Series | None
    left_out: dict[str, str]  # why, by column
    notes: list[str]  # on rows and cells
    doubtful: list[str]  # inputs that may be outputs

    @property
    def on_columns(self) -> str:
        groups = {
            why: [n for n, own in self.left_out.items() if own == why]
            for why in self.left_out.values()
        }
        reasons = "; ".join(f"{', '.join(names)} ({why})" for why, names in groups.items())
        return f"Not inputs: {reasons}." if reasons else ""

    @property
    def doubts(self) -> list[str]:
        return [
            f"{name!r} follows from the columns before it, as an output would. It is used as an "
            "input; if it is none, name the inputs with --inputs or a space."
            for name in self.doubtful
        ]

    @property
    def guesses(self) -> list[str]:
        """What was decided about the columns, but for what is plain from their names."""
        plain = all(why in ("bookkeeping", "status") for why in self.left_out.values())
        return [self.on_columns] * (not plain) + self.doubts


def read_runs(
    table: Table, outputs: Sequence[str], inputs: Sequence[str], among: Sequence[str] = ()
) -> Runs:
    """Whichever of the outputs and the inputs is not given is found. `among` are some inputs."""
    if set(inputs) & set(outputs):
        raise InputError("No column can be both input and output.")
    for name in (*inputs, *among, *outputs):
        table[name]
    ended, statuses = endings(table, [*inputs, *among, *outputs])
    left_out, doubtful = dict.fromkeys(statuses, "status"), list[str]()
    outputs = list(outputs) or [
        name for name in output_columns(table, inputs, statuses) if not is_notes(table, name)
    ]
    if not outputs:
        raise InputError(f"No column of {table.source} has numbers that could be an output.")
    whole, table = table, _successful(table, outputs, ended)
    if not inputs:
        others = [name for name in table.frame if name not in (*outputs, *statuses)]
        left_out |= {n: why for n in others if n not in among and (why := _why_no_input(table, n))}
        inputs = [name for name in others if name not in left_out]
        for name in inputs:
            table[name]
        left_out |= _counters(whole, table, inputs, outputs, among)
        inputs = [name for name in inputs if name not in left_out]
        found, doubtful = _other_outputs(table, inputs, outputs, among)
        inputs, left_out = [name for name in inputs if name not in found], left_out | found
        if not inputs:
            reasons = ", ".join(f"{name!r} is {why}" for name, why in left_out.items())
            raise InputError(
                f"{table.source} has no inputs: {reasons or 'it has only outputs'}. Name them "
                "with --inputs."
            )
    X, stream = table.complete(inputs), table.frame.get("stream")
    for name in X.select_dtypes(exclude=["number", "bool", "category"]):
        X[name] = _one_spelling(table, name)
    shared = stream is not None and stream.dtype.kind == "i" and "stream" not in (*inputs, *outputs)
    return Runs(
        X, table.with_units(outputs), stream if shared else None, left_out, table.notes, doubtful
    )


def output_columns(
    table: Table, inputs: Collection[str], statuses: Collection[str], known: Collection[str] = ()
) -> list[str]:
    """All that is no input, status or counter, whether numbers or text. Some may be `known`."""
    names, frame = list(table.frame), table.frame
    first = min((names.index(name) for name in inputs if name in names), default=0)
    found = [name for name in names if name not in (*inputs, *statuses, *BOOKKEEPING, "run")]
    counters = [
        name
        for name in found
        if name not in known
        and (
            named_bookkeeping(table, name)
            or (names.index(name) < first and counts_rows(frame[name], any_order=True))
        )
    ]
    if not found:
        raise InputError(
            f"There is no column of outputs in {table.source}, only {listing(names)}. Add one for "
            "each output."
        )
    real = [name for name in found if name not in counters]
    return real if any(_is_numeric(frame[name]) for name in real) else found


def is_notes(table: Table, name: str) -> bool:
    """Whether it has a name for them, or is text that hardly ever starts as a number does."""
    cells = table.frame[name].dropna()
    if name.startswith(UNNAMED) or _NOTES.fullmatch(status.key(name)):
        return True
    words = sum(isinstance(c, str) and c != UNCALCULATED and not _NUMBER.match(c) for c in cells)
    return 2 * words > len(cells) or all(_DATE.match(str(c)) or _CLOCK.match(str(c)) for c in cells)


def _successful(table: Table, outputs: Sequence[str], ended: np.ndarray) -> Table:
    for name in outputs:
        if not _is_numeric(column := table[name]):
            raise InputError(
                f"The output {name!r} is text, such as {column.dropna().iloc[0]!r} in row "
                f"{column.dropna().index[0]}."
            )
    if is_history(list(table.frame)) and "failure" in table.frame:
        # A run that failed only for lack of one output still has the others.
        partly = table.frame["failure"].astype(str).str.match(r"The output .* is (nan|-?inf)$")
        ended = np.where(partly, "ok", ended)
    known = np.isfinite(table.frame[outputs].to_numpy(np.float64, na_value=np.nan))
    ended_well, index = np.isin(ended, ["ok", ""]), table.frame.index
    if not ended_well.all():
        table.notes.append(
            f"Left out {rows_named(index[~ended_well])}, where the run failed or is pending."
        )
    for name, own in zip(outputs, known.T, strict=True):
        if (absent := ended_well & ~own).any():
            if (ended_well & own).sum() < _LEAST_RUNS:
                table.rows(ended_well).complete([name])
            table.notes.append(
                f"Left out {rows_named(index[absent])} for {name!r}, which has no value there."
            )
    table = table.rows(ended_well & known.any(1))
    if table.frame.empty:
        raise InputError(f"{table.source} has no run that succeeded.")
    for name in outputs:
        table.frame[name] = table.frame[name].replace([np.inf, -np.inf], np.nan)
        check_sentinels(table, name)
    return table


def check_sentinels(table: Table, name: str) -> None:
    """Such a number would become the optimum, or ruin the fit."""
    column = table.frame[name]
    marked, others = column.isin(_SENTINELS), column[~column.isin(_SENTINELS)].dropna()
    if marked.any() and len(others) > 1 and column[marked].abs().min() > 5 * others.abs().max():
        value = f"{column[marked].iloc[0]:g}"
        table.notes.append(
            f"{table.place(column.index[marked][0], name)} has {value}, far from the other values. "
            f"It is used as it is; if it marks a failure, give --missing {value}."
        )


def _counters(
    whole: Table, table: Table, inputs: list[str], outputs: list[str], among: Collection[str]
) -> dict[str, str]:
    """An input may also go 1, 2, 3, but then an output follows it, and no other input does."""
    found: dict[str, str] = {}
    for place, name in enumerate(inputs):
        others = [own for own in inputs if own != name and own not in found]
        shuffled = place > 0 and inputs[place - 1] in found
        if name in among or not others or not counts_rows(whole.frame[name], shuffled):
            continue
        if name in table.units or _INPUT_NAME.fullmatch(name):
            continue
        if evidence.repeats(table.frame, name, others) or not evidence.adds_to(
            table.frame, name, others, outputs
        ):
            found[name] = "counts the rows"
    return found


def _other_outputs(
    table: Table, inputs: list[str], outputs: list[str], among: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """Those that are taken for outputs, and those that only may be.

    A history has its inputs first. Elsewhere that is usual, so it takes evidence too.
    """
    names, frame = list(table.frame), table.frame
    first, history = min(map(names.index, outputs)), is_history(names)
    after = [name for name in inputs if names.index(name) > first and name not in among]
    if history and "purpose" in frame and (frame["purpose"] == frame["purpose"].iloc[0]).sum() > 15:
        # A search makes its later inputs depend on each other.
        frame = frame[frame["purpose"] == frame["purpose"].iloc[0]]
    dependent = [
        name
        for place, name in enumerate(inputs)
        if name not in among and evidence.follows_from(frame, name, inputs[:place])
    ]
    if history:
        surely = max((inputs.index(name) for name in among), default=0)
        start = min(
            (inputs.index(n) for n in (*dependent, *after) if inputs.index(n) > surely),
            default=len(inputs),
        )
        return dict.fromkeys(inputs[start:], "an output"), []
    found = {
        name: "an output, as it follows from the inputs"
        for name in dependent
        if name in after and after != inputs
    }
    return found, [name for name in dependent if name not in found]


def _one_spelling(table: Table, name: str) -> pd.Series:
    """Words that differ only in case or spaces are one level; single letters are not."""
    column, usual = table.frame[name], dict[str, str]()
    words = [w for w, _ in Counter(column).most_common() if isinstance(w, str) and len(w) > 2]
    changes = {w: own for w in words if (own := usual.setdefault(folded(w), w)) != w}
    for level, own in changes.items():
        table.notes.append(f"In {name!r}, {level!r} is taken for {own!r}.")
    return column.replace(changes)
