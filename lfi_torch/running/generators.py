"""Random generators that a simulator carries with it. Worker processes import this.

Every copy of such a simulator starts from the same state, so workers would repeat each other's
noise. Each call in a worker therefore reseeds them, as it does the global generators.
"""

import io
import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from lfi_torch._utils.scipy_copies import repair_scipy_copies


def carried_generators(value: Any) -> list[Any]:
    """The generators that pickling `value` would copy."""
    import cloudpickle

    repair_scipy_copies()  # this may be a cluster's worker, which passes the simulator on
    found: dict[int, Any] = {}

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> None:
            if _is_generator(item):
                found[id(item)] = item

    Finder(io.BytesIO()).dump(value)
    return list(found.values())


def module_generators(function: Any) -> list[Any]:
    """Those among the globals of the module that defines `function`, which each worker imports."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    return (
        [value for value in list(vars(module).values()) if _is_generator(value)] if module else []
    )


def reseed_generators(generators: Iterable[Any], seed: int, index: int) -> None:
    """Give each generator a stream of its own for the simulation with id `index`."""
    for number, generator in enumerate(generators):
        sequence = np.random.SeedSequence([seed, index], spawn_key=[1, number])
        word = int(sequence.generate_state(1)[0])
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(sequence).state
        elif hasattr(generator, "manual_seed"):
            generator.manual_seed(word)
        else:
            generator.seed(word)


def _is_generator(value: Any) -> bool:
    torch = sys.modules.get("torch")
    kinds = np.random.Generator, np.random.RandomState, random.Random
    return type(value) in kinds or (torch is not None and type(value) is torch.Generator)
