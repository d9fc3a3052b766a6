"""Makes scipy's `Normal` survive pickling and copying. Worker processes import this.

Its `__new__` gives a `StandardNormal` when it has no arguments, which is how `pickle` and `copy`
call it. So the copy of `Normal(mu=3, sigma=0.2)` is N(0, 1), with no error.
"""

import copyreg
import sys
from typing import Any


def repair_scipy_copies() -> None:
    """Register a reducer for that class, if it has been imported and has none."""
    normal = getattr(sys.modules.get("scipy.stats"), "Normal", None)
    if normal is not None and normal not in copyreg.dispatch_table:
        copyreg.pickle(normal, _reduced)


def _reduced(variable: Any) -> tuple[Any, ...]:
    return object.__new__, (type(variable),), variable.__getstate__()
