"""Resuming a run of format 2, whose outputs may have gone by position. Workers import this."""

from dataclasses import dataclass
from typing import Any

from lfi_torch.problem.axes import Axis
from lfi_torch.problem.frames import is_frame
from lfi_torch.problem.labels import Labels, has_labels, labelled
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.summaries import Summariser


@dataclass(frozen=True)
class SameOrderAsStored:
    """Passes each output on, unless its labels show that the stored ones were misaligned.

    That format matched only labels that were written alike, and only those of pandas and xarray.
    """

    summariser: Summariser
    observed_is_foreign: bool

    def __call__(self, output: Any) -> Any:
        summariser = self.summariser
        output = output if summariser.convert is None else summariser.convert(output)
        if summariser.labels is None or not has_labels(output):
            return output
        try:
            labels = labelled(output, "output", summariser.labels)[0]
            moved = not summariser.aligner(labels).keeps(labels.size)
        except (OutputMismatch, TypeError):  # the summariser says so in its own words
            return output
        foreign = self.observed_is_foreign or is_foreign(output)
        if moved and (foreign or _written_differently(summariser.labels, labels)):
            raise OutputMismatch(
                "An earlier release stored this run's outputs by position, but their labels show "
                "them to be in another order than observed. Its results are wrong: use a new "
                "directory, or pass align='position' if they are not."
            )
        return output


def in_storage_units(data: Any) -> Any:
    """`data` with its dates and durations as that format read them: as counts of their own unit."""
    if isinstance(data, dict):
        return {key: in_storage_units(part) for key, part in data.items()}
    if is_frame(data) and not is_foreign(data):
        return data.apply(in_storage_units)
    return data.astype("int64") if getattr(getattr(data, "dtype", 0), "kind", "f") in "Mm" else data


def is_foreign(data: Any) -> bool:
    """Whether `data` is a frame of another library than pandas."""
    return is_frame(data) and not hasattr(data, "iloc")


def _written_differently(own: Labels, other: Labels) -> bool:
    if own.parts is not None or other.parts is not None:
        ours, theirs = own.by_key(other.columns), other.by_key(own.columns)
        shared = ours.keys() & theirs.keys()
        return any(_written_differently(ours[key][0], theirs[key][0]) for key in shared)
    if len(own.axes) != len(other.axes):
        return False
    axes = other.axes
    if own.dimensions and other.dimensions and set(own.dimensions) == set(other.dimensions):
        axes = tuple(axes[other.dimensions.index(name)] for name in own.dimensions)
    return any(a and b and _texts(a) != _texts(b) for a, b in zip(own.axes, axes))


def _texts(axis: Axis) -> set[tuple[str, ...]]:
    columns = (
        [text if isinstance(text, str) else f"{text:.12g}" for text in level.values]
        for level in axis.levels
    )
    return set(zip(*columns))
