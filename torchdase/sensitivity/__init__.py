"""What a metamodel says about its inputs. `sobol`, `screen` and `risk` are in `torchdase` itself."""

from torchdase.sensitivity.curves import derivative_measures, main_effects
from torchdase.sensitivity.excursion import excursion_set

__all__ = ["derivative_measures", "excursion_set", "main_effects"]
