"""Whether the estimates of a steady state can be trusted, and what to do if not."""

from __future__ import annotations

from typing import Literal, NamedTuple

from torchdase.series.replications import PooledError
from torchdase.series.warm_up import WarmUp

Verdict = Literal["steady", "replications disagree", "too short", "may drift", "does not settle"]

# A slope with a p-value below the first level is a drift, and one below the second may be. Higher
# levels find smaller drifts; each is also about how often a steady output gets that verdict.
_DRIFT_LEVEL = 0.005
_POSSIBLE_DRIFT_LEVEL = 0.04
# The same for differences between replications. The interval allows for them well before that.
_DISAGREEMENT_LEVEL = 0.005
# A run is too short if it is worth fewer independent observations than the first number: its
# interval then covers too little. The advice aims at the second, because a short run also
# understates its correlation.
_ENOUGH = 40
_ADVISED = 400
# A run that still moves is advised to be this many times as long. A transient that fills it then
# ends well before the middle, and a drift is eight times as many standard errors.
_LONGER = 4


class Finding(NamedTuple):
    """A verdict, with its evidence and remedy in sentences unless it is "steady"."""

    verdict: Verdict
    explanation: str = ""


def judge(warm_up: WarmUp, pooled: PooledError, length: int) -> Finding:
    """The gravest finding about replications of which the longest has `length` observations."""
    trend = warm_up.trend
    error = pooled.error
    direction = "rises" if trend.change > 0 else "falls"
    movement = f"{direction} by {abs(trend.change):.3g} over the last {trend.length:,} observations"
    has_slope = trend.line_p_value < _POSSIBLE_DRIFT_LEVEL
    if trend.levels_off and (has_slope or not warm_up.is_over):
        return Finding(
            "too short",
            "The run is too short: it is levelling off, but its start still biases the mean. "
            f"Try {_rounded(_LONGER * length)} observations, or a longer warm-up.",
        )
    if trend.line_p_value < _DRIFT_LEVEL:
        return Finding(
            "does not settle",
            f"This output does not settle: it {movement}, with no clear sign of levelling off. "
            "The estimates describe no steady state. Look for a cause in the model, such as a "
            "queue that gets more work than it can serve, or a start very far from any balance.",
        )
    if not warm_up.is_over:
        return Finding(
            "too short",
            "The run is too short: it has not settled by its middle, and perhaps never does.",
        )
    if error.std > 0 and error.effective_size < _ENOUGH:
        return Finding(
            "too short",
            f"The run is too short: it is worth only {error.effective_size:.0f} independent "
            "observations, so its interval may cover too little. "
            f"Try {_rounded(length * _ADVISED / error.effective_size)} observations.",
        )
    if has_slope:
        return Finding(
            "may drift",
            f"The run is too short to tell whether this output settles: it {movement}, and "
            f"{trend.line_p_value:.1%} of steady runs change as much. "
            f"A run of {_rounded(_LONGER * length)} observations would tell.",
        )
    if pooled.agreement_p_value < _DISAGREEMENT_LEVEL:
        return Finding(
            "replications disagree",
            "The replications disagree: their means differ by more than the noise within them "
            "explains. The intervals allow for that, and more replications would narrow them. "
            "Look for something that each draws only once, or a start that it does not forget.",
        )
    return Finding("steady")


def _rounded(count: float) -> str:
    """A suggested length, to one significant digit."""
    return f"{float(f'{count:.1g}'):,.0f}"
