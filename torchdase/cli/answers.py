"""What `run` and `status` say of each kind of result: as text, and as a record for JSON."""

from __future__ import annotations

from typing import Any

import pandas as pd

from torchdase.methods.answers.results import Optimum, ParetoSet
from torchdase.methods.calibration.results import Calibrated
from torchdase.methods.screening.morris import ElementaryEffects
from torchdase.methods.search.results import RobustOptimum
from torchdase.methods.selection.method import Choice
from torchdase.methods.sequential import Exploration
from torchdase.robust.results import Solution, grounds_of
from torchdase.sensitivity.indices import SobolIndices
from torchdase.sensitivity.risk import Risk, event_of
from torchdase.sensitivity.shapley import ShapleyEffects

_COMMON = (
    *("x", "value", "outputs", "feasible", "undecided", "source"),
    *("important", "effects", "unresolved", "stop_reason", "cost", "assumption"),
)
_OF_CALIBRATION = (
    *("chi_square", "p_value", "fits", "estimated_errors", "undetermined", "combinations"),
    *("alternatives", "notes", "residuals", "samples"),
)


def of_study(history: pd.DataFrame, result: Any) -> tuple[dict[str, Any], list[object]]:
    counts = history["status"].value_counts()
    runs = ", ".join(f"{count} {status}" for status, count in counts.items()) or "none"
    # A design's result is its table of runs, which `export` gives.
    record, texts = ({}, []) if isinstance(result, pd.DataFrame | None) else of_result(result)
    return {"runs": counts} | record, [*texts, f"Runs: {runs}"]


def of_result(result: Any) -> tuple[dict[str, Any], list[object]]:
    record = {name: getattr(result, name) for name in _COMMON if hasattr(result, name)}
    texts: list[object] = [result]
    if (gain := getattr(result, "improvement", None)) is not None:
        record["improvement"] = gain._asdict()
    match result:
        case Optimum():
            record |= {"interval": result.interval(0.9), "near_misses": result.near_misses}
            record["limits"] = _rows(result.limits)
        case ParetoSet():
            lower, upper = result.interval(0.9)
            record |= {"table": result.to_frame(), "lower": lower, "upper": upper}
            record["limits"] = _rows(result.limits)
        case Calibrated():
            record |= {name: getattr(result, name) for name in _OF_CALIBRATION}
            record["intervals"] = result.interval()
        case ElementaryEffects():
            record["table"] = result.to_frame()
        case Choice():
            record |= {"contenders": result.contenders, "table": result.to_frame()}
        case Solution():
            record |= _of_solution(result)
            texts.append(f"90% intervals\n{record['intervals']}")
            if isinstance(result, RobustOptimum):
                # Its printout has the limits, as they were measured.
                record |= {"limits": _rows(result.limits), "near_misses": result.near_misses}
            elif record["limits"]:
                texts.append("\n".join(map(_limit, record["limits"])))
            if gain is not None:
                texts.append("Improvement on the start: {:.6g} ({:.6g} to {:.6g})".format(*gain))
        case SobolIndices():
            record |= {name: getattr(result, name) for name in ("first_order", "total", "noise")}
            record["indices"] = result.to_frame()
        case ShapleyEffects():
            record |= {"noise": result.noise, "of": result.of, "shapley": result.to_frame()}
        case Risk():
            record |= {"output": result.output, "mean": result.mean()._asdict()}
            record |= {"probability": result.probability()._asdict()} if event_of(result) else {}
            record["table"] = result.to_frame()
        case Exploration():
            record |= {"error": result.error, "summary": result.to_frame()}
    return record, texts


def _rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.reset_index().to_dict("records")


def _of_solution(solution: Solution) -> dict[str, Any]:
    grounds = grounds_of(solution)
    chances = zip(grounds.goal.chances, grounds.chances, strict=True)
    return {name: getattr(solution, name) for name in ("mean", "std", "message")} | {
        "intervals": solution.interval(),
        "limits": grounds.limits,
        "chances": {own.output: share for own, share in chances if own.probability is not None},
    }


def _limit(limit: dict[str, Any]) -> str:
    name, value, low, high = limit.values()
    side = "" if low == high else "at most " if low is None else "at least "
    return f"Limit: {name} is {value:.6g}, and must be {side}{high if low is None else low:.6g}"
