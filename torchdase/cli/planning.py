"""The command that writes a design."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import torchdase as td
from torchdase.cli.common import Device, Json, Out, Seed, note, show_table
from torchdase.errors import InputError, check_count


def design(
    kind: Annotated[
        str,
        typer.Argument(
            help="latin_hypercube, sobol, full_factorial, fractional_factorial, plackett_burman, "
            "central_composite, box_behnken, rechtschaffner, orthogonal_array, "
            "definitive_screening or optimal."
        ),
    ],
    inputs: Annotated[
        list[str],
        typer.Argument(
            help="Such as speed=0.5:2, servers=1:9:int, rate=0.01:1:log, gap=0:5:step=0.25, "
            "rule=fifo,spt, size=16,32,64:ordered or load=2:fixed."
        ),
    ],
    runs: Annotated[
        int | None, typer.Option(help="How many, where the design leaves a choice.")
    ] = None,
    levels: Annotated[
        int | None, typer.Option(help="For a full factorial or orthogonal array.")
    ] = None,
    resolution: Annotated[int | None, typer.Option(help="For a fractional factorial.")] = None,
    replications: Annotated[int, typer.Option(help="The rows for each point.")] = 1,
    degree: Annotated[int | None, typer.Option(help="Of the polynomial that it is for.")] = None,
    terms: Annotated[str | None, typer.Option(help="Its terms, such as a,b,a:b,a^2.")] = None,
    criterion: Annotated[str | None, typer.Option(help="Of an optimal design: D or I.")] = None,
    constraint: Annotated[
        list[str] | None, typer.Option(help="For an optimal design, such as 'a + b + c = 1'.")
    ] = None,
    augment: Annotated[
        Path | None, typer.Option(help="Runs that an optimal design adds to.")
    ] = None,
    effect: Annotated[
        float | None,
        typer.Option(help="Show the power to find this effect, in a run's deviations."),
    ] = None,
    out: Out = None,
    seed: Seed = 0,
    device: Device = "cpu",
    as_json: Json = False,
) -> None:
    """Write the runs of a design. For an optimal one, or with --effect, show how good it is."""
    from torchdase.cli import designing
    from torchdase.cli.study_file.inequalities import read_constraints
    from torchdase.designs.design import replicated

    items = dict(map(designing.parse_input, inputs))
    if len(items) < len(inputs):
        raise InputError("An input is named twice.")
    space, earlier = td.Space(items), None if augment is None else _earlier(augment, items)
    model: dict[str, Any] = {
        "degree": degree,
        "terms": terms and [own.strip() for own in terms.split(",")],
    }
    limits = [own for text in constraint or () for own in read_constraints(text, space)] or None
    options: dict[str, Any] = {
        "runs": runs,
        "levels": levels,
        "resolution": resolution,
        "criterion": criterion,
    }
    options |= {"constraints": limits, "augment": earlier} | (model if kind == "optimal" else {})
    found = designing.make_design(kind, space, seed, **options)
    done = 0 if earlier is None else len(earlier)
    table = found.to_frame()
    table = table.loc[table.index[done:].repeat(check_count("--replications", replications))]
    if out is not None and out.exists() and not designing.has_only(out, table.columns):
        raise InputError(f"{out} exists, and may hold results. Delete it or choose another name.")
    if kind == "optimal" or effect or degree or terms:
        note(_merits(replicated(found, replications, done), effect or 2.0, model))
    show_table(table, out, as_json)


def _earlier(path: Path, items: dict[str, Any]) -> Any:
    from torchdase._files.tables.reading import load_table
    from torchdase.space.space import as_space, coding
    from torchdase.study.intake import read_inputs

    own = coding(as_space(items))
    table = load_table(path, own.expected)
    for line in table.notes:
        note(line)
    return own.frame(read_inputs(table, own.varied))


def _merits(found: Any, effect: float, model: dict[str, Any]) -> str:
    efficiency = found.efficiency(**model).to_string(float_format="{:.3g}".format)
    try:
        power = found.power(effect, **model).to_string(float_format="{:.3g}".format)
    except InputError as error:
        power = str(error)
    return f"{efficiency}\n\nFor an effect of {effect:g} deviations, at alpha = 0.05:\n{power}\n"
