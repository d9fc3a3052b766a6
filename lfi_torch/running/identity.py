"""What makes a stored run the same run: a description in JSON, and its differences."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch

from lfi_torch.posterior.report import listed
from lfi_torch.problem.alignment import same_order
from lfi_torch.problem.distances import distances
from lfi_torch.problem.format_2 import SameOrderAsStored, in_storage_units, is_foreign
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.roster import EXPERIMENT
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.study import Study
from lfi_torch.running.interface import Method

_MOST_OBSERVED = 10_000  # values that are stored in full; more are kept as a digest
_PRIOR_PROBES = 32  # points at which a resumed run's prior density is compared with the stored one
_STUDY_PROBES = 4  # in their place, as a study may have thousands of parameters
_QUARTILE_TOLERANCE = 0.1  # of the interquartile range: well above the Monte Carlo error


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Functions are known by their values at a few points, since code cannot be compared."""
    probes, labels = (
        problem.prior.sample(_PRIOR_PROBES if problem.study is None else _STUDY_PROBES, seed=0),
        problem.summariser.stored_labels,
    )
    return {
        "names": problem.prior.names,
        "quantiles": problem.prior.quantiles.T.tolist(),
        "probes": probes.tolist(),
        "log_prior": _log_prior(problem, probes),
        **({"fixed": problem.prior.fixed} if problem.prior.fixed else {}),
        "iid": problem.iid,
        "align": problem.align,
        **_observed(problem),
        **({} if labels is None else {"labels": labels.to_json()}),
        **({} if problem.study is None else {"study": _study(problem.study)}),
        "distance": _distance_probe(problem),
        **({"noise": noise} if (noise := _noise_probe(problem, probes)) else {}),
    }


def problem_difference(stored: dict[str, Any], problem: Problem) -> str | None:
    """How `problem` differs from the `stored` description, in words; None if it does not."""
    prior = problem.prior
    if difference := _study_difference(stored.get("study"), problem.study):
        return difference
    if stored["names"] != prior.names:
        return f"its prior has parameters {stored['names']}, not {prior.names}"
    if stored.get("fixed", {}) != prior.fixed:
        return f"its prior fixes {stored.get('fixed') or 'nothing'}, not {prior.fixed or 'nothing'}"
    for name, old, new in zip(
        prior.names, np.array(stored["quantiles"]), prior.quantiles.T.numpy()
    ):
        # Loose, as these may come from draws. The density below is the sharp test.
        if np.abs(old - new)[2:5].max() > _QUARTILE_TOLERANCE * (old[4] - old[2]):
            return (
                f"its prior of {name!r} has quartiles {old[2:5].round(6)}, not {new[2:5].round(6)}"
            )
    if not _close(stored["log_prior"], _log_prior(problem, stored["probes"]), absolute=1e-6):
        return "its prior has another density or constraint"
    if stored["iid"] != problem.iid:
        return f"it has iid={stored['iid']}"
    # A run of format 2 went by position wherever labels did not match.
    if problem.align not in ([stored["align"]] if "align" in stored else [None, "position"]):
        return f"it has align={stored.get('align')!r}, not {problem.align!r}"
    if "observed_digest" in stored:
        if stored["observed_digest"] != _observed(problem).get("observed_digest"):
            return "its observed data or summary gave other summaries"
    elif not _close(stored["observed"], problem.observed_summaries):
        old, new = (
            np.array2string(np.asarray(v), threshold=12)
            for v in (stored["observed"], problem.observed_summaries)
        )
        return f"its observed data or summary gave the summaries {old}, not {new}"
    old_labels, labels = Labels.from_json(stored.get("labels")), problem.summariser.stored_labels
    if old_labels and labels and not same_order(labels, old_labels, surely="align" in stored):
        return "its observed data have other labels, or have them in another order"
    if not _close(stored["distance"], _distance_probe(problem)):
        return "it has another distance"
    if not _close(stored.get("noise", []), _noise_probe(problem, stored["probes"])):
        return "it has another noise=" if "noise" in stored else "it has no noise="
    return None


def as_stored(stored: dict[str, Any], problem: Problem) -> Problem:
    """`problem`, reading its data as the release that began the `stored` run did."""
    if problem.study is not None or "study" in stored:
        return problem
    changes: list[Callable[[Problem], Problem]] = [copy.copy]
    if "align" not in stored:
        changes = [Problem.with_every_column, _with_times_in_storage_units, *changes]
    if problem.summary is not None:
        changes.append(Problem.with_summary_of_arrays)
    for change in changes:
        try:
            older = change(problem)
        except Exception:  # the data, the noise or the summary cannot be read in that way
            continue
        older = older.with_varying_length() if problem.summariser.varying_length else older
        if problem_difference(stored, older) is not None:
            continue
        if "align" in stored or older.summariser.summary is not None or older.align == "position":
            return older
        return older.with_conversion(
            SameOrderAsStored(older.summariser, is_foreign(older.observed))
        )
    return problem


def _with_times_in_storage_units(problem: Problem) -> Problem:
    older = problem.restated(in_storage_units(problem.observed)).with_every_column()
    return older.with_conversion(in_storage_units)


def describe_method(method: Method) -> dict[str, Any]:
    """The method's class name and options, as JSON."""
    return {"name": type(method).__name__, "options": _options(method)}


def method_difference(stored: dict[str, Any], method: Method) -> str | None:
    """An option whose field has the metadata `may_change` is not part of a run's identity."""
    new = describe_method(method)
    if stored["name"] != new["name"]:
        return f"its method is {stored['name']}, not {new['name']}"
    # An option that only one side knows was added in another release.
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    free = {field.name for field in fields if field.metadata.get("may_change")}
    for option in sorted(stored["options"].keys() & new["options"].keys() - free):
        if (old := stored["options"][option]) != new["options"][option]:
            return f"its method has {option}={old}, not {new['options'][option]}"
    return None


def digest(simulations: Simulations) -> str:
    """A hash of the simulations' parameters and summaries."""
    table = np.hstack([simulations.theta.numpy(), simulations.summaries.numpy()])
    if EXPERIMENT in (simulations.names or ()):  # a study's rows hold their outputs whole
        table = np.concatenate([table.ravel(), *(v for _, v in simulations.whole.values())])
    return hashlib.sha256(np.nan_to_num(table).astype("<f8").tobytes()).hexdigest()


def _study(study: Study) -> dict[str, Any]:
    """The experiments' inputs, and a digest of the labels of each one's data."""
    texts = [own and own.summariser.aligner.labels.text for own in study.problems]
    digests = [hashlib.sha256(str(text).encode()).hexdigest()[:16] for text in texts]
    roster, largest = dataclasses.asdict(study.roster), float(np.nanmax(np.abs(study.observed)))
    return {"roster": roster, "fixed": study.own.fixed, "labels": digests, "largest": largest}


def _study_difference(stored: dict[str, Any] | None, study: Study | None) -> str | None:
    if stored is None or study is None:
        return None if stored is study else f"it has {'no ' * (stored is None)}experiments"
    old, new = stored["roster"], _study(study)
    if old["names"] != study.names:
        return f"its experiments are {listed(old['names'])}, not {listed(study.names)}"
    for e, name in enumerate(study.names):
        if old["inputs"][e] != study.roster.inputs[e]:
            inputs = f"{old['inputs'][e]}, not {study.roster.inputs[e]}"
            return f"its experiment {name!r} has the inputs {inputs}"
        if stored["labels"][e] != new["labels"][e]:
            return f"the data of its experiment {name!r} have other labels"
    return None


def _observed(problem: Problem) -> dict[str, Any]:
    """The summaries; or, of very many independent draws, the first and a digest of them all."""
    values = problem.observed_summaries
    if values.size <= _MOST_OBSERVED:
        return {"observed": values.tolist()}
    fractions, exponents = np.frexp(values + 0.0)  # rounded, as machines differ in the last bits
    rounded = np.ldexp(np.rint(fractions * 2**24), exponents - 24).astype("<f8")
    text = f"{values.shape} {hashlib.sha256(rounded.tobytes()).hexdigest()}"
    return {"observed": values[:1].tolist(), "observed_digest": text}


def _options(settings: Any) -> dict[str, Any]:
    fields = dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ()
    return {field.name: _plain(getattr(settings, field.name)) for field in fields}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(float(value)) if float(value).is_integer() else float(value)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, functools.partial):
        shown = [f"{key}={_plain(item)}" for key, item in sorted(value.keywords.items())]
        return f"{_plain(value.func)}({', '.join(shown)})" if shown else _plain(value.func)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return f"{type(value).__name__}({_options(value)})"
    return getattr(value, "__name__", type(value).__name__)


def _log_prior(problem: Problem, probes: Any) -> list[float]:
    return problem.prior.log_prob(probes).clamp_min(-1e300).tolist()


def _distance_probe(problem: Problem) -> list[float]:
    """The distance of a fixed perturbation of the data, as a fingerprint of the function."""
    if problem.distance is None or problem.study is not None:
        return []
    observed = np.atleast_2d(problem.compared().observed_summaries)[0]
    moved = observed + (0.1 * np.abs(observed) + 0.01) * np.linspace(0.5, 1, len(observed))
    return (
        distances(moved[None], observed, problem.distance, np.ones_like(observed))
        .clip(-1e300, 1e300)
        .tolist()
    )


def _noise_probe(problem: Problem, probes: Any) -> list[float]:
    if (study := problem.study) is not None:
        theta = problem.prior.as_theta(probes)[:2]
        each = zip(study.problems, study.columns)
        return [v for own, columns in each if own for v in _noise_probe(own, theta[:, columns])]
    if problem.noise is None:
        return []
    theta = problem.prior.as_theta(probes)[:4]
    observed = torch.from_numpy(np.atleast_2d(problem.observed_summaries))
    output = theta.new_full((len(theta), observed.shape[1]), 0.5)
    values = problem.noise.log_prob(observed, output, theta).nan_to_num().tolist()
    if problem.summary is not None:  # it acts after the store, so nothing else would show a change
        values += np.atleast_2d(problem.compared().observed_summaries)[0].tolist()
    return values


def _close(old: Any, new: Any, absolute: float = 0.0) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-9, absolute, equal_nan=True)
