"""The search behind `EGO` and `RobustEGO`, which are two ways to describe it.

    search.py    its phases: a first design, steps, a selection, and the answer's confirmation
    step.py      one step, which is a few moves: global, local, or out of the best basin
    targets/     what is optimised: means, a place on a front, or a robust goal over scenarios
    models/      what predicts the target: for exact runs, for noisy means, or for scenarios
    regions/     where a move looks
    criteria/    which runs a move makes there, on which streams and at which level of fidelity
    runs/        the history, by point, level and stream
    tuning.py    the tuned constants

`methods/calibration` adds measurements as a target, with a model and a step of its own.

Some words have one meaning throughout.

    z, X        points in the unit cube, and in the inputs' own units
    stream      the random numbers of one run, which the history knows by a label
    block       some streams that several points share
    cell        the mean of a step's runs at one point
    cheapness   of a level of fidelity: log(the last level's cost / its cost)
    gain        an output on a model's own scale, on which objectives are larger where better
    aim         one place on a Pareto front, which turns several objectives into one
    challenger  the model's best point in a box, less a margin for its error
    prospect    a point that may be better still, and is worth learning about
    scenario    all that chance decides in one run
    figure      a statistic over the scenarios that a robust goal optimises or limits
"""
