"""Runs benchmarks, prints their tables, and with --write puts them in docs/benchmarks.md."""

from __future__ import annotations

import argparse
import importlib
import inspect
import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd
import torch

from benchmarks.measure import DEVICE, Unavailable, device
from torchdase._numerics.devices import resolve_device

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
# Each is a function that returns a table. Its docstring is the title, and then the method.
BENCHMARKS = {
    "bootstrap": "speed",
    "fit": "speed",
    "predict": "speed",
    "kernels": "kernels",
    "device_costs": "devices",
    "gpu": "devices",
    "accuracy": "kriging",
    "ato": "kriging",
    "links": "links",
    "link_costs": "links",
    "coverage": "coverage",
    "intervals": "noise",
    "heteroscedastic": "noise",
    "known_shape": "noise",
    "gradients": "noise",
    "multi_fidelity": "linked",
    "mf2": "mf2_functions",
    "fidelity_search": "linked",
    "cokriging": "linked",
    "steady_state": "series",
    "hard_series": "series",
    "memory": "scale",
    "growth": "scale",
    "classics": "optimization",
    "bbob": "optimization",
    "batches": "optimization",
    "proposals": "optimization",
    "pareto": "pareto",
    "simopt": "random_search",
    "held_out": "random_search",
    "search_time": "random_search",
    "noisy_constraints": "random_search",
    "answer_intervals": "random_search",
    "random_fronts": "combined",
    "binding_limits": "combined",
    "short_runs": "combined",
    "robust_means": "combined",
    "tail_objectives": "combined",
    "ablation": "ablation",
    "calibration": "calibration",
    "calibration_checks": "calibration",
    "select_best": "selection",
    "inventory": "inventory",
    "maximin": "classic",
    "optimal_designs": "optimal",
    "regression": "classic",
    "grsm": "classic",
    "order_quantity": "robust",
    "own_answers": "own_answers",
    "robust_ego": "robust",
    "frontier": "robust",
    "sobol": "sensitivity",
    "shapley": "shapley",
    "few_runs": "sensitivity",
    "tails": "tails",
    "screening": "sensitivity",
    "bookkeeping": "studies",
    "reading": "studies",
    "utilization": "studies",
}
_PACKAGES = (
    "torch",
    "pylibkriging",
    "egobox",
    "botorch",
    "optuna",
    "pybads",
    "simoptlib",
    "dfo-ls",
    "surmise",
    "smt",
    "mf2",
    "salib",
    "pydoe",
    "scikit-learn",
    "statsmodels",
)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"


def _markdown(table: pd.DataFrame) -> str:
    rows = [["", *table.columns], ["---", *["---:"] * table.shape[1]]]
    rows += [[label, *row] for label, *row in table.itertuples()]
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in rows)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    gpu = "no GPU" if device() == "cpu" else torch.cuda.get_device_name(device())
    return f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}, and {gpu}"


def _introduction() -> str:
    versions = []
    for name in _PACKAGES:
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return (
        "# Benchmarks\n\n`make benchmarks` measures everything here and rewrites this page; "
        "`make benchmarks ONLY=name` does one section.\nTimes vary between runs by a third or "
        "more, so compare them only within a table. Where torchdase is less than 1 times as\n"
        "fast, it loses. Tables that use public data need `TORCHDASE_REFERENCE_DATA`; see "
        "[CONTRIBUTING](../CONTRIBUTING.md).\n\n"
        "The peers' whole searches are kept in `benchmarks/traces`, by version, settings, problem "
        "and budget.\n\n"
        f"Python {platform.python_version()}, {', '.join(versions)}.\n"
    )


def _write(name: str, section: str) -> None:
    parts = re.split(r"\n<!-- (\w+) -->\n", PAGE.read_text() if PAGE.exists() else "")
    sections = dict(zip(parts[1::2], parts[2::2], strict=True)) | {name: section}
    ordered = (f"\n<!-- {key} -->\n{sections[key]}" for key in BENCHMARKS if key in sections)
    PAGE.write_text(_introduction() + "".join(ordered))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--write", action="store_true", help="update the page")
    parser.add_argument("--device", default="cpu", help="where torchdase's Kriging and EGO work")
    options = parser.parse_args()
    os.environ[DEVICE] = str(resolve_device(options.device))
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    for name in options.names or BENCHMARKS:
        function = getattr(importlib.import_module(f"benchmarks.{BENCHMARKS[name]}"), name)
        title, _, method = inspect.getdoc(function).partition("\n\n")
        try:
            table = _markdown(function())
        except Unavailable as reason:
            print(f"Skipped {name}: {reason}.")
            continue
        section = f"## {title.rstrip('.')} (`{name}`)\n\n{method}\n\n{table}\n\nOn {_hardware()}.\n"
        print(section, flush=True)
        if options.write:
            _write(name, section)


if __name__ == "__main__":
    main()
