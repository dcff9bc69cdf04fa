"""Whether a fitted metamodel deserves trust, and whether a simulator agrees with measurements."""

from torchdase.validation.accuracy import accuracy, bootstrap_accuracy
from torchdase.validation.assumptions import equal_variance_test, normality_test
from torchdase.validation.folds import cross_validate
from torchdase.validation.influence import influence
from torchdase.validation.misfit import lack_of_fit_test, new_scenario_test, studentized_test
from torchdase.validation.overview import compare
from torchdase.validation.reality import measurement_test

__all__ = [
    "accuracy",
    "bootstrap_accuracy",
    "compare",
    "cross_validate",
    "equal_variance_test",
    "influence",
    "lack_of_fit_test",
    "measurement_test",
    "new_scenario_test",
    "normality_test",
    "studentized_test",
]
