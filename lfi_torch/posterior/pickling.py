"""Pickle a posterior whole, with the lambdas and closures that the standard pickler refuses."""

import io
from typing import Any

import cloudpickle
from torch.distributions.transforms import _InverseTransform

from lfi_torch._utils.scipy_copies import repair_scipy_copies


def pickled(value: Any, plain: type) -> bytes:
    """`value` by cloudpickle. Instances of `plain` go by their attributes, not by `__reduce__`."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            # torch's own pickle of an inverted transform drops the transform that it inverts.
            if isinstance(item, plain | _InverseTransform):
                return object.__new__, (type(item),), vars(item)
            return super().reducer_override(item)

    repair_scipy_copies()
    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(value)
    except TypeError as error:
        raise TypeError(
            f"The posterior holds its problem, which cannot be pickled ({error}). Open files and "
            "locks inside the simulator; or use posterior.save(path), which stores no code."
        ) from error
    return buffer.getvalue()
