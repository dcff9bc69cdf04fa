"""What a report says about a calibration."""

from __future__ import annotations

from functools import partial

from torchdase.methods.calibration.results import Calibrated, best_row, places_of
from torchdase.methods.question import Question
from torchdase.plots.calibration import MOST_PARAMETERS
from torchdase.report import words
from torchdase.report.page import MOST_OUTPUTS, Page

# The table of residuals has at most so many, the largest.
_MOST_RESIDUALS = 200
# The headline names the values of at most so many parameters.
_IN_HEADLINE = 4


def calibration(page: Page, fit: Calibrated, question: Question) -> None:
    outputs = fit.residuals["output"].unique().tolist()
    page.question = (
        f"Which values make the simulator agree with the measured {words.joined(outputs)}?"
    )
    page.say_runs(fit.history, fit.stop_reason)
    # A column for each element of a curve would bury the inputs.
    elements = [n for n in fit.history if n not in question.space and n.rstrip("0123456789") != n]
    page.runs = fit.history.drop(columns=[name for name in elements if name not in outputs])

    best, intervals, cells, ranges = best_row(fit).to_dict(), fit.interval(), {}, {}
    for name, (lower, upper) in intervals.iterrows():
        if lower == lower:
            cells[name], *ends = words.rounded(float(best[name]), lower, upper)
            ranges[name] = " to ".join(ends)
    table = page.settings(question.space, **{"best fit": best | cells, "90% interval": ranges})
    page.tables.append(table.loc[[page.titled(name) for name in best]].fillna(""))
    values = (f"{name} = {page.amount(name, str(cells.get(name, best[name])))}" for name in best)
    setting = words.joined(values) if len(best) <= _IN_HEADLINE else "in the table below"
    if fit.fits:
        page.answer.append(f"The best fit is {setting}.")
        page.answer.append("What is left between it and the measurements looks like their errors.")
    else:
        page.answer.append(f"No setting agrees with the measurements. The nearest is {setting}.")
    # A misfit is the first note.
    page.cautions += fit.notes[: not fit.fits]
    page.trust += fit.notes[not fit.fits :]
    page.tables += [part for part in (fit.alternatives, fit.combinations) if len(part)]

    if places_of(fit):
        for name in outputs[:MOST_OUTPUTS]:
            caption = f"{page.titled(name)}: measured, and simulated with its 90% band."
            page.draw(caption, partial(fit.plot, output=name))
            caption = f"The residuals of {name}. Most should lie in the grey band, with no pattern."
            page.draw(caption, partial(fit.plot, kind="residuals", output=name))
    else:
        page.draw("The simulated outputs against the measured ones.", fit.plot)
    first = f", for the first {MOST_PARAMETERS} parameters" * (len(best) > MOST_PARAMETERS)
    caption = f"Plausible settings{first}. A slanted cloud means that one can make up for another."
    page.draw(caption, partial(fit.plot, kind="samples"))

    largest = fit.residuals["residual"].abs().nlargest(_MOST_RESIDUALS).index.sort_values()
    count = words.counted(len(fit.residuals), "value")
    test = (
        f"Chi-square is {words.number(fit.chi_square)} for {count} ({fit.source}). A right model "
        "leaves residuals as large or as patterned with a probability of "
        f"{words.number(fit.p_value)}."
    )
    page.details.append(("The test of fit", test))
    heading = "The residuals" if len(largest) == len(fit.residuals) else "The largest residuals"
    page.details.append((heading, fit.residuals.loc[largest].set_index("output")))
