"""The search behind `EGO` and `RobustEGO`, which are two ways to describe it.

    search.py    its phases: a first design, steps, a selection, and the answer's confirmation
    step.py      one step, which is a few moves: global, local, or out of the best basin
    targets/     what is optimised: means, a place on a front, or a robust goal over scenarios
    models/      what predicts the target: for exact runs, for noisy means, or for scenarios
    regions/     where a move looks
    criteria/    which runs a move makes there, on which streams and at which level of fidelity
    runs/        the history, by point, level and stream
    tuning.py    the tuned constants

Some words have one meaning throughout. A *stream* is the random numbers of one run, and a *block*
is some streams that several points share. A *cell* is the mean of a step's runs at one point. A
*gain* is an output as a model has it: standardised, through its link, and larger where better. `z`
holds points in the unit cube, and `X` in the inputs' own units.
"""
