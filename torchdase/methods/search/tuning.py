"""The tuned constants of the search, with what each trades off.

The `ablation` benchmark switches the special rules off in turn. Modules read a constant as
`tuning.NAME` when they need it, so that it can. The models' priors, guards against rounding, and
sizes that only set how thoroughly a criterion is maximised stand where they are used.
"""

from __future__ import annotations

from typing import NamedTuple

# ---- The order of moves

# From this many inputs on, a global model knows too little for most runs to be global.
MANY_INPUTS = 10
# Until there are this many points for each input, it is too early to choose a basin.
GLOBAL_POINTS = 4
# A basin is spent when its expected improvement is below this share of the progress so far. A
# larger share escapes sooner from a local optimum, and refines the best one less.
SPENT = 1e-3
# Under noise, global moves stop at this share of the search, as a new basin could not be refined.
LAST_GLOBAL = 0.8
# Without noise, a grid with fewer points is searched whole, with no trust region.
LEAST_GRID = 1e4
# `tolerance` stops the search after so many steps in a row, as one fit may be too sure of itself.
STEPS_BELOW_TOLERANCE = 3

# ---- Trust regions, whose radii are half-widths in the unit cube

# One that falls below the least radius starts over.
FIRST_RADIUS, LEAST_RADIUS, GREATEST_RADIUS = 0.2, 1e-4, 0.4
# After a success, the radius is at least this many times the centre's move.
GROWTH = 1.5
# What k / 2 runs without a success multiply it by, for k inputs.
SHRINKAGE = 0.75
# No input's side is longer or shorter than a typical one by more than this, in logs.
GREATEST_STRETCH = 1.5
# Points that are no farther apart than this in any input count as lying in one basin.
SAME_BASIN = 0.1
# In standard errors: a gain that moves the trust region elsewhere, and one that is a success.
JUMP, SUCCESS = 2.0, 1.0
# Between these ratios of signal to noise across the trust region, it keeps its size. With less
# signal it widens by a factor, since the slope is easier to see from farther apart.
FAINT_SIGNAL, CLEAR_SIGNAL, WIDENING = 0.5, 1.0, 1.2
# Under noise, a move goes at most this share of the way to a bound, until it is this near.
# Simulators often explode at a bound, and a few such runs would spoil the model.
TOWARDS_BOUND, NEAR_BOUND = 0.5, 0.01
# For the same reason, global moves under noise stay this far inside the bounds.
GLOBAL_MARGIN = 0.03

# ---- Models


class ModelSize(NamedTuple):
    """More cells make a model surer, but slower, and blind to what is special about one place."""

    window: float  # a local model has the cells within this many radii,
    cells_an_input: int  # at least so many for each input,
    least: int  # at least so many in all,
    most: int  # and at most so many
    most_global: int


EXACT_MODEL = ModelSize(1.0, 8, 8, 2500, 2500)
MODEL_OF_MEANS = ModelSize(2.5, 12, 20, 400, 150)
MODEL_OF_SCENARIOS = ModelSize(2.5, 12, 40, 400, 300)
# However a global model is thinned, it keeps so many cells around the best point.
KEPT_NEAR_BEST = 20
# The links, and the scales of the inputs, are compared again when the runs have grown this much.
REVIEW_GROWTH = 1.3
# A block model's parameters come from at most so many cells, in so many rounds of a review and of
# a refit. They change little from step to step, and the next fit goes on from them.
FITTED_CELLS, REVIEW_ROUNDS, REFIT_ROUNDS = 120, 12, 5
# Another scale of the inputs must gain this much in log likelihood, as a change loses warm starts.
SCALE_EVIDENCE = 1.0
# For a goal of exact runs, a link may leave at most this share of the identity's typical error.
LINK_ERROR = 0.65

# ---- The runs of a step under noise

# One noisy run changes little, so a step has at least four points, and later a twenty-fifth of the
# runs so far. A move has at most twelve of them; a larger step has several moves.
LEAST_POINTS, RUNS_A_POINT, POINTS_A_MOVE = 4, 25, 12
# A larger batch is filled with replications.
MOST_POINTS = 192
# Where noise limits progress, a point gets one more run for every so many in the local model.
RUNS_A_REPLICATION = 250
# Of so many candidates, the most promising are the prospects; the runs come from a shortlist.
CANDIDATES, PROSPECTS, SHORTLIST = 600, 50, 80
# The challenger is the best by its mean less this many standard errors, as in adapted steepest
# descent: it moves far in the inputs whose slope is clear, and hardly in the others.
CAUTION = 0.6
# It is found in so many rounds, each with this many points along gradients and as many at random.
CHALLENGER_ROUNDS, CHALLENGER_TRIALS = 3, 48
# A block of streams is spent when its own noise is this share of what is unknown about the
# prospects. New streams remove that noise, but cost runs to learn their effects.
SPENT_BLOCK = 0.5
# Only several blocks show how much a block misleads, so one has at most a·k + b cells.
BLOCK_CELLS = (3, 12)
# Only the latest pending cells are allowed for.
MOST_PENDING = 256

# ---- Robust goals

# A goal is taken over between so many scenarios: more are truer, and slower.
LEAST_STREAMS, ENVIRONMENTS, MOST_SCENARIOS = 40, 128, 256
# So many posterior draws stand for the model's errors: while searching, for choosing the answer,
# and for its intervals.
DRAWS, SELECTION_DRAWS, FINAL_DRAWS = 16, 64, 400
# A decision costs draws times scenarios, so a move looks at only this share of the points.
GOAL_EFFORT = 0.2
# Under noise a step has at least so many runs, and each of its decisions gets so many.
GOAL_STEP, RUNS_A_DECISION = 8, 4
# The signal across a trust region counts as clear at so many of the figure's standard errors.
GOAL_SIGNAL = 4.0
# A run's value for the level of the goal, beside that for which decision is better. Only the level
# shows the need for new scenarios.
LEVEL_STAKE = 0.1
# With less than this share of noise, the answer comes from `DualResponse`, which integrates the
# environment better but knows no streams.
MINOR_NOISE = 0.25
# Quasi-random points miss a figure by roughly this share of what as many random ones would.
QUASI_RANDOM_ERROR = 0.25
# A mean that is off its target by its spread over the decisions costs so many of the objective's.
OFF_TARGET_PENALTY = 10.0

# ---- Levels of fidelity

# A cheap level's cell is replicated until it costs this share of a run of the last level. Smaller
# cells would only make the models large.
LEAST_CELL_COST = 0.3
# The cheap levels are dropped once their bias varies by this share of the objective's variance.
USELESS_BIAS = 0.3
# The last level gets at least this share of the cost, as only its runs can show the others' bias.
# Without noise it gets more, since there is no confirmation and only its runs can be the answer.
LAST_LEVEL_SHARE, LAST_LEVEL_SHARE_WITHOUT_NOISE = 0.08, 0.5
# The end of the budget is spent on the last level: this share, with the confirmation, or without
# noise so many runs. More guards against a bias that went unseen, and wastes an unbiased level.
CLOSING_SHARE, CLOSING_RUNS = 0.25, 2

# ---- The end of a search under noise

# This share of the budget, but at most so many runs, chooses among so many contenders.
SELECTION_SHARE, MOST_SELECTION_RUNS, CONTENDERS = 1 / 16, 240, 4
# A point in another basin contends if it is at least this likely to be feasible and better.
LEAST_CHANCE = 0.05
# Where the answer is refined on the model, it is found as a challenger is, but with these.
FINAL_CAUTION, FINAL_ROUNDS = 0.3, 9
# Near misses and fallbacks are sought among so many points around the leader.
RUNNERS_UP = 600
# The last model of a front has at most so many cells, and it is sought with so many aims a setting.
FRONT_CELLS, AIMS_A_SETTING = 400, 2
# Without a confirmation, a front has at most so many settings.
FRONT_SETTINGS = 30

# ---- Calibration


class SampleSize(NamedTuple):
    """Of a posterior's sample. More of each follows a thin ridge further, and takes longer."""

    particles: int
    moves: int  # at each stage of tempering
    last_moves: int


# For choosing runs, and for the result.
ROUGH_SAMPLE, FINAL_SAMPLE = SampleSize(256, 3, 6), SampleSize(2048, 10, 60)
# A rough sample is drawn again if few runs call for a likelihood that is so many times as flat.
NOTABLE_TEMPERATURE = 1.5
# In the result, so many draws stand for what is unknown about the measurements' errors.
ISLANDS = 16
# The emulator has at most so many runs, those that fit best. This share of them estimates its own
# error: fewer are nearer to the plausible settings, and more give a steadier estimate.
MOST_EMULATED, RELEVANT_SHARE = 600, 0.75
# A curve's slots are far from independent, so against the kernel's prior they count as so many
# outputs. A fit has at most so many rounds, as the next goes on from it.
EMULATOR_OUTPUTS, EMULATOR_ROUNDS = 2.0, 12
# The best fit is sought from the best run and from so many samples. This share of the emulator's
# error counts against it: more takes shorter and safer steps.
FIT_STARTS, FIT_CAUTION = 4, 0.1
# In χ²: the least gain that is worth a run at the optimum, and an error of the emulator that is not
# worth one nearby.
LEAST_FIT_GAIN, NEGLIGIBLE_EMULATOR_ERROR = 0.05, 0.1
# Candidates lie so many differences between two samples away from a third.
CANDIDATE_REACHES = (0, 0, 1, 3)
# Under noise one run changes little, so a step has at least this share of the runs so far.
CALIBRATION_GROWTH = 1 / 8
