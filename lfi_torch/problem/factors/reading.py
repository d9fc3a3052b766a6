"""From a prior as the user wrote it to its factors and its fixed values."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch.distributions import Distribution

from lfi_torch._utils.arguments import optional_module
from lfi_torch.problem.arrays import as_array, require_finite
from lfi_torch.problem.experiments import Varying
from lfi_torch.problem.factors.base import Factor
from lfi_torch.problem.factors.of_scipy import scipy_factor
from lfi_torch.problem.factors.of_torch import TorchFactor
from lfi_torch.problem.signature import Signature, entry_names


def read_prior(distribution: Any) -> tuple[list[Factor], Signature]:
    """The factors in the user's order, and where their parameters sit among the fixed ones."""
    parts = distribution if isinstance(distribution, Mapping) else {"theta": _joint(distribution)}
    if not all(
        isinstance(name, str) and (name or isinstance(parts[name], Factor)) for name in parts
    ):
        raise TypeError(f"The prior's names must be non-empty strings; got {list(parts)!r}.")
    factors, names = [], []
    fixed: dict[str, float] = {}
    arrays: dict[str, tuple[int, ...]] = {}
    for name, part in parts.items():
        if isinstance(part, Real | list | np.ndarray) or hasattr(part, "detach"):
            values = _fixed_values(name, part)
            entries = entry_names(name, values.shape)
            fixed |= dict(zip(entries, values.reshape(-1).tolist()))
            arrays |= {name: values.shape} if values.size > 1 else {}
        else:
            factors.append(factor := _factor(name, part))
            own = factor.signature or Signature(factor.names, {}, factor.arrays)
            entries = own.names
            fixed |= own.fixed
            arrays |= own.arrays
        names += entries
    if len(set(names)) < len(names):
        raise ValueError(f"The prior needs {len(names)} different names; got {names}.")
    return factors, Signature(names, fixed, arrays)


def _joint(distribution: Any) -> Factor:
    if isinstance(distribution, Factor):
        return distribution
    if isinstance(distribution, Distribution):
        return TorchFactor("theta", distribution)
    if (factor := scipy_factor("theta", distribution)) is not None and factor.arrays:
        return factor
    if callable(distribution) and not hasattr(distribution, "rvs"):
        optional_module("pyro", "pyro")
        from lfi_torch.problem.factors.of_pyro import PyroFactor

        return PyroFactor(distribution)
    raise TypeError(
        "prior must be a dict such as {'mu': stats.norm(0, 1)}, a joint distribution, or a Pyro "
        f"model; got {distribution!r}."
    )


def _factor(name: str, part: Any) -> Factor:
    if isinstance(part, Factor):
        return part
    if isinstance(part, Varying):
        raise ValueError(
            f"prior[{name!r}] is Varying, which needs experiments to vary between. Give "
            "lfi.Problem this prior as a plain dict, and a dict of lfi.Experiment as observed; or "
            "give the parameter an ordinary distribution."
        )
    factor = TorchFactor(name, part) if isinstance(part, Distribution) else scipy_factor(name, part)
    if factor is None:
        raise TypeError(
            f"prior[{name!r}] must be a frozen scipy distribution, such as stats.uniform(0, 1), a "
            f"torch distribution, or a number that fixes it; got {part!r}."
        )
    return factor


def _fixed_values(name: str, value: Any) -> np.ndarray:
    if isinstance(value, list) and len(value) == 2:  # other tools take a range in this form
        raise TypeError(
            f"prior[{name!r}] must be a distribution or a fixed value, and {value} could be a "
            "range or two values. For a range, use stats.uniform(low, high - low); to fix two "
            "values, pass a numpy array."
        )
    values = as_array(value, f"prior[{name!r}]")
    require_finite(values, f"prior[{name!r}]", "A fixed value must be finite.")
    return values.astype(int) if np.asarray(value).dtype.kind in "iub" else values
