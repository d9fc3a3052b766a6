"""Outputs that are kept whole: shown side by side, or aligned again with another observation."""

from collections.abc import Mapping

import numpy as np

from lfi_torch.problem.alignment import align
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, labels_in, unlabelled
from lfi_torch.problem.matching import OutputMismatch, WrongShape, likeness
from lfi_torch.problem.summaries import Summariser, Whole

MOST_WRONG_SHAPES = 0.25  # of the simulations; fewer are mishaps at particular points

Group = tuple[Labels, Array, Array]  # labels, the rows (n,) that have them, and their values


def side_by_side(
    summariser: Summariser, summaries: Array, failed: Array, whole: Mapping[int, Whole]
) -> tuple[Labels, Array] | None:
    """The labels of the largest output, and every output (n, size) on them, with NaN to fill in.

    It is None if the aligned `summaries` (n, k) hold as much, or if the outputs share no grid.
    """
    if not whole:
        return None
    groups = _groups(summariser.aligner.labels, summaries, ~failed, whole)
    largest = max(groups, key=lambda group: (group[0].size, len(group[1])))[0]
    try:
        if summariser.aligner(largest).reorders(largest.size) or (
            summariser.varying_length and len(groups) > 1 and not summariser.timed
        ):
            return None
        table = np.full((len(summaries), largest.size), np.nan)
        for labels, rows, values in groups:
            if (places := align(labels, largest)).doubts or places.times_differ:
                return None
            table[np.ix_(rows, places.left[~places.lacking])] = values[:, ~places.lacking]
    except OutputMismatch:
        return None
    return largest, table


def realigned(
    summariser: Summariser, labels: Labels | None, summaries: Array, whole: Mapping[int, Whole]
) -> tuple[Array, dict[int, Whole], dict[int, str]]:
    """Old `summaries` with these `labels`, or their `whole` outputs, aligned by `summariser`.

    Returns:
        The summaries (n, k), the outputs to keep whole, and the errors of those that fall short.
    """
    width, gaps = summaries.shape[1], summariser.gaps
    if summariser.stored_labels is None and width == summariser.size:
        whole = whole if summariser.varying_length else {}  # bare data are shaped like the first
    if labels is None or labels.size != width or not _comparable(labels, summariser.stored_labels):
        if gaps is not None and width == (~gaps).sum():  # they came without the gaps' columns
            summaries, given = np.full((len(summaries), len(gaps)), np.nan), summaries
            summaries[:, ~gaps] = given
        if summaries.shape[1] == summariser.size and not whole:
            return summaries.copy(), {}, {}
        labels, untimed = unlabelled(summariser.shape), summariser.aligner.labels.without_times[0]
        if untimed.size == width < summariser.size:  # they came without the column of times
            labels = untimed
        if whole and summariser.varying_length:  # those that were as long as the first sample
            labels = unlabelled(summaries[0].reshape(-1, *summariser.shape[1:]).shape)
    found = np.full((len(summaries), summariser.size), np.nan)
    kept: dict[int, Whole] = {}
    errors: dict[int, str] = {}
    usable = np.asarray(~np.isnan(summaries).all(1))
    if labels.size != summaries.shape[1] and not (whole and usable.sum() == len(whole)):
        raise ValueError(
            f"simulations has {width} summaries a row, but observed has {summariser.size}. "
            "Summarise both in the same way, or give both labels."
        )
    for level, places in labels.time_columns:
        if not np.allclose(summaries[usable][:, places], level.values, 1e-6, equal_nan=False):
            labels = labels.plain  # they were results, or never matched
    for own, rows, values in _groups(labels, summaries, usable, whole):
        try:
            found[rows], text = summariser.aligned(own, values, "simulations")
        except WrongShape as error:
            errors |= dict.fromkeys(rows.tolist(), str(error))
            if len(errors) > MOST_WRONG_SHAPES * usable.sum():
                raise
            continue
        if text is not None:
            kept |= {row: (text, output) for row, output in zip(rows.tolist(), values)}
    return found, kept, errors


def _comparable(given: Labels, observed: Labels | None) -> bool:
    """Whether labels decide the order. A table's columns such as y1, y2 only give one."""
    if observed is None or not given.present:
        return False
    axis = given.axes[0] if len(given.axes) == 1 and given.parts is None else None
    if axis is None or given.size != observed.size or len(axis.levels) > 1:
        return True
    own = [one for one in observed.axes if one is not None and len(one) == observed.size]
    return bool(own) and (not axis.named or any(likeness(one, axis) for one in own))


def _groups(
    labels: Labels, summaries: Array, usable: Array, whole: Mapping[int, Whole]
) -> list[Group]:
    """The `usable` rows by their labels. One that is not among the `whole` has these `labels`."""
    by_text: dict[str, list[int]] = {}
    for row, (text, _) in whole.items():
        by_text.setdefault(text, []).append(row)
    groups = [
        (labels_in(text), np.array(rows), np.array([whole[row][1] for row in rows]))
        for text, rows in by_text.items()
    ]
    others = np.setdiff1d(np.flatnonzero(usable), list(whole))
    return groups + [(labels, others, summaries[others])] * bool(len(others))
