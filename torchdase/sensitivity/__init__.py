"""What a metamodel says about its inputs. See also `torchdase.sobol`, `shapley` and `risk`."""

from torchdase.sensitivity.curves import derivative_measures, main_effects
from torchdase.sensitivity.excursion import excursion_set

__all__ = ["derivative_measures", "excursion_set", "main_effects"]
