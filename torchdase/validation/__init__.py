"""Whether a metamodel deserves trust. Everything takes a fitted Kriging or polynomial model."""

from torchdase.validation.accuracy import accuracy, bootstrap_accuracy
from torchdase.validation.assumptions import equal_variance_test, normality_test
from torchdase.validation.folds import cross_validate
from torchdase.validation.influence import influence
from torchdase.validation.misfit import lack_of_fit_test, new_scenario_test, studentized_test
from torchdase.validation.overview import compare

__all__ = [
    "accuracy",
    "bootstrap_accuracy",
    "compare",
    "cross_validate",
    "equal_variance_test",
    "influence",
    "lack_of_fit_test",
    "new_scenario_test",
    "normality_test",
    "studentized_test",
]
