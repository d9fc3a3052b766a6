"""The options of `ROMC`, and the checks on them that need no problem."""

from collections.abc import Callable
from dataclasses import dataclass, field

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch.methods.romc.optimisation.solvers import Solver, as_solver
from lfi_torch.methods.romc.regions import LineSearch, RegionBuilder, as_region_builder
from lfi_torch.methods.romc.sampling import LocalSurrogate, as_local_surrogate
from lfi_torch.methods.romc.stages import checked_quantile
from lfi_torch.running.interface import Method

_MAY_CHANGE = {"may_change": True}  # between the calls that continue a stored run


@dataclass(frozen=True, kw_only=True)
class ROMCOptions(Method):
    """The fields of `ROMC`, which describes them."""

    seeds: int | None = field(default=None, metadata=_MAY_CHANGE)
    threshold: float | None = field(default=None, metadata=_MAY_CHANGE)
    quantile: float | None = field(default=None, metadata=_MAY_CHANGE)
    draws: int | None = field(default=None, metadata=_MAY_CHANGE)
    starts: int | None = None
    solver: Callable[[], Solver] | None = None
    regions: Callable[[], RegionBuilder] = LineSearch
    surrogate: Callable[[], LocalSurrogate] | None = None
    omc: bool = field(default=False, metadata=_MAY_CHANGE)

    def __post_init__(self) -> None:
        for name in ("seeds", "draws", "starts"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checked_integer(name, value))
        if self.threshold is not None:
            object.__setattr__(self, "threshold", finite_number("threshold", self.threshold))
        if self.quantile is not None:
            checked_quantile(self.quantile)
            if self.threshold is not None:
                raise ValueError("quantile is for choosing the threshold: give only one of them.")
        if not isinstance(self.omc, bool):
            raise TypeError(f"omc must be True or False; got {self.omc!r}.")
        if self.solver is not None:
            as_solver(self.solver)
        as_region_builder("regions", self.regions)
        if self.surrogate is not None:
            as_local_surrogate(self.surrogate)
