"""A study's experiments and their inputs, as a store holds them, with no data and no code.

A run's table has a row (θ, the numeric inputs, the experiment's number) for each simulation.
"""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from enum import Enum
from functools import cached_property, partial
from numbers import Real
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.frames import as_pandas, is_frame
from lfi_torch.problem.labels import labels_in
from lfi_torch.problem.simulations import Simulations

EXPERIMENT = "(experiment)"  # the name of the table's last column
_DEEPEST = 5  # levels of an input's containers and attributes that are looked into
_LONGEST_TEXT = 80  # characters of an input that are kept as they are


@dataclass(frozen=True)
class Roster:
    """The E experiments' `names`, and for each its `inputs`: numbers, or text in place of others.

    Attributes:
        parameters: the names of the d inferred parameters that a simulation takes.
        numeric: the names of the I inputs that are numbers in every experiment.
    """

    parameters: list[str]
    numeric: list[str]
    names: list[str]
    inputs: list[dict[str, Any]]

    @classmethod
    def of(cls, parameters: Sequence[str], inputs: Mapping[str, Mapping[str, Any]]) -> "Roster":
        """From each experiment's name to its `inputs`, which must have the same names in all."""
        every = list(dict.fromkeys(key for own in inputs.values() for key in own))
        for name, own in inputs.items():
            if missing := [key for key in every if key not in own]:
                raise ValueError(
                    f"The experiment {name!r} lacks the input {missing[0]!r}, which others have. "
                    "Give every experiment the same inputs."
                )
            if bad := [key for key in own if is_number(own[key]) and not math.isfinite(own[key])]:
                raise ValueError(
                    f"The input {bad[0]!r} of the experiment {name!r} is {own[bad[0]]}. Give it a "
                    "finite value."
                )
        if taken := [key for key in every if key in (*parameters, "rng")]:
            raise ValueError(f"{taken[0]!r} names both an input and a parameter. Rename one.")
        numeric = sorted(
            key for key in every if all(is_number(own[key]) for own in inputs.values())
        )
        plain = [
            {key: float(own[key]) if key in numeric else described(own[key]) for key in sorted(own)}
            for own in inputs.values()
        ]
        return cls(list(parameters), numeric, list(inputs), plain)

    @property
    def columns(self) -> list[str]:
        """The names of the table's d + I + 1 columns."""
        return [*self.parameters, *self.numeric, EXPERIMENT]

    @cached_property
    def numbers(self) -> Array:
        """The numeric inputs (E, I)."""
        table = [[own[key] for key in self.numeric] for own in self.inputs]
        return np.array(table, float).reshape(len(self.names), -1)

    def presented(self, table: Simulations) -> Simulations:
        """The rows of a run's `table` as the user sees them: θ, and whole outputs side by side."""
        whole = {row: output for row, output in table.whole.items() if not table.failed[row]}
        width = max((len(values) for _, values in whole.values()), default=1)
        outputs, rows, d = (
            np.full((len(table), width), np.nan),
            table.theta.numpy(),
            len(self.parameters),
        )
        for row, (_, values) in whole.items():
            outputs[row, : len(values)] = values
        texts = {text for text, _ in whole.values()}
        shown = Simulations.sharing(
            rows[:, :d].copy(),
            outputs,
            table.failed.numpy(),
            names=list(self.parameters),
            errors=table.errors,
            fixed=table.fixed,
            labels=labels_in(texts.pop()) if len(texts) == 1 else None,
            whole=whole,
        )
        numbers = rows[:, -1].astype(int).tolist()
        shown.experiments = [self.names[e] for e in numbers]
        shown.inputs = {key: [self.inputs[e][key] for e in numbers] for key in self.inputs[0]}
        shown.inputs |= dict(zip(self.numeric, rows[:, d:-1].T.tolist()))
        return shown

    def placed(self, name: str | None, inputs: Mapping[str, Any]) -> tuple[list[float], int] | None:
        """The last columns of a row for a simulation of the experiment `name`, or with `inputs`.

        Numeric inputs that no experiment has go with the nearest experiment. It is None if no
        experiment has the other inputs.
        """
        number = self._places.get(name)
        known = {} if number is None else self.inputs[number]
        if missing := [key for key in self.inputs[0] if key not in inputs and key not in known]:
            which = "" if name is None else f"There is no experiment {name!r}, so "
            raise ValueError(
                f"{which}the input {missing[0]!r} must be given. The experiments are "
                f"{self.names[:8]}{' and more' * (len(self.names) > 8)}."
            )
        if unknown := [key for key in inputs if key not in self.inputs[0]]:
            raise ValueError(f"The experiments have no input {unknown[0]!r}.")
        values = known | dict(inputs)
        if bad := [
            k for k in self.numeric if not (is_number(values[k]) and np.isfinite(values[k]))
        ]:
            raise ValueError(f"The input {bad[0]!r} must be a number; got {values[bad[0]]!r}.")
        numbers = [float(values[key]) for key in self.numeric]
        others = {key: described(values[key]) for key in values if key not in self.numeric}
        alike = [e for e, own in enumerate(self.inputs) if others.items() <= own.items()]
        if number in alike or not alike:
            return (numbers, number) if number is not None and alike else None
        gaps = np.abs(self.numbers[alike] - numbers) / (np.ptp(self.numbers, axis=0) + 1e-300)
        return numbers, alike[int(gaps.sum(1).argmin())]

    @cached_property
    def _places(self) -> dict[str | None, int]:
        return {name: number for number, name in enumerate(self.names)}


def is_number(value: Any) -> bool:
    """Whether an input is a real number. True and False are labels."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool)


def described(value: Any) -> str:
    """Text that stands for an input, and is the same in every process."""
    text = value if isinstance(value, str) else re.sub(r" at 0x[0-9a-f]+", "", spelt_out(value))
    if isinstance(value, str) or len(text) <= _LONGEST_TEXT:
        return text
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
    return f"{type(value).__name__} {digest[:16]}"


def spelt_out(value: Any, depth: int = _DEEPEST) -> str:
    """All that an input holds, as text. What cannot be looked into is known by its address."""
    if isinstance(value, Real | str | None | type | ModuleType):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if is_frame(value) or hasattr(value, "iloc"):
        return str((value if hasattr(value, "iloc") else as_pandas(value)).to_csv())
    if hasattr(value, "dims") and hasattr(value, "to_dict"):
        return str(value.to_dict())
    if hasattr(value, "tolist"):
        return str(value.tolist())
    if depth == 0:
        return object.__repr__(value)
    if isinstance(value, Mapping):
        items = sorted(f"{key!r}: {spelt_out(part, depth - 1)}" for key, part in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, list | tuple | set | frozenset):
        parts = [spelt_out(part, depth - 1) for part in value]
        return f"[{', '.join(parts if isinstance(value, list | tuple) else sorted(parts))}]"
    if isinstance(value, FunctionType):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        return spelt_out(
            [code.co_code, code.co_consts, code.co_names, value.__defaults__, cells], depth
        )
    if isinstance(value, partial):
        return spelt_out([value.func, value.args, value.keywords], depth)
    held = getattr(value, "__dict__", None)
    plain = not held or isinstance(value, date | timedelta | Enum)
    return repr(value) if plain else f"{type(value).__name__}{spelt_out(held, depth)}"
