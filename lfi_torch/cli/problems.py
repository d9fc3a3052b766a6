"""From a config to the problem that it states."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from jsonargparse import Namespace
from scipy import stats

from lfi_torch.cli.noise import NoiseText, noise_by_key, spelling
from lfi_torch.cli.observed import Observed, readings_of
from lfi_torch.cli.priors import parse_distribution
from lfi_torch.cli.studies import Stated, is_study, listed_experiments, tabled_experiments
from lfi_torch.inference import named_values, read_simulations
from lfi_torch.methods.emulated.method import MAX_DRAWS, EmulatedLikelihood
from lfi_torch.problem.command import Command
from lfi_torch.problem.experiments import Experiment, Varying
from lfi_torch.problem.labels import is_labelled
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.simulators import Reparameterized
from lfi_torch.problem.summaries import MAX_SUMMARIES
from lfi_torch.running.identity import as_stored, problem_difference
from lfi_torch.running.interface import Method
from lfi_torch.running.store import Store
from lfi_torch.tables.table import MissingColumns, MissingValue, TooManyRows


def build_problem(config: Namespace, simulator: bool) -> Problem:
    """The problem; without its simulator, which then need not exist here, unless `simulator`.

    An observed table keeps its labels, unless the rest of the config or its stored run fits only
    the bare numbers.
    """
    for name in ("prior", "observed")[: 1 if config.experiments is not None else 2]:
        if config[name] is None:
            raise ValueError(f"The config has no {name}. Add it, or pass --{name}.")
    parts = {name: parse_distribution(name, text) for name, text in config.prior.items()}
    if is_study(config):
        return _study(config, parts, _simulator(config) if simulator else _tensor_simulator(config))
    if varying := [name for name, part in parts.items() if isinstance(part, Varying)]:
        raise ValueError(
            f"{varying[0]} is Varying, but the config has no experiments. Name their column of "
            "observed as by, or list them as experiments."
        )
    prior, function = Prior(parts), _simulator(config) if simulator else _tensor_simulator(config)
    texts, stored = _noise_texts(config), _stored_problem(config.directory)
    built, errors = [], []
    for observed in _readings(config, prior, texts, isinstance(function, Reparameterized)):
        try:
            built.append((_problem(config, prior, function, observed, texts), observed))
        except Exception as error:  # a user's summary may raise anything
            errors.append(error)
            continue
        if stored is None or problem_difference(stored, as_stored(stored, built[-1][0])) is None:
            built = built[-1:]
            break
    if not built:
        raise errors[0]
    problem, observed = built[0]
    config.observed_columns, config.reading = _output_columns(observed, config.iid), observed
    return problem


def old_simulations(
    config: Namespace, problem: Problem, method: Method | None
) -> Simulations | None:
    """The simulations that the config names; None if it names none."""
    if (path := config.simulations) is None:
        return None
    raw = not config.summary or config.noise
    read = partial(
        read_simulations,
        path,
        problem,
        usual_order=config.observed_columns if raw else (),
        most=(method or EmulatedLikelihood).capabilities.most_simulations,
        index=config.index,
        by=config.by or (),
    )
    table: Simulations = by_columns(read, config if raw else None)
    return _without_times(table, config.reading) if raw and problem.study is None else table


def by_columns(read: Callable[[Any], Any], config: Namespace | None) -> Any:
    """`read(columns)` of a file of many runs, which need not repeat an observed table's header.

    That header names a whole series, which the file may call `value`, or spread over `y1`, `y2`.
    """
    if config is None:
        return read(None)
    try:
        return read(config.columns)
    except MissingColumns:
        if config.columns is None or config.iid or not config.reading.is_table:
            raise
        if len(config.reading.values) == 1 and config.reading.index is None:
            raise
    return read(None)


def _without_times(table: Simulations, observed: Observed) -> Simulations:
    """Rows that hold the whole observed table, times and all, cut down to its values."""
    layout, rows = observed.layout, len(observed.values) if observed.is_table else 0
    if observed.times:
        return table
    if len(layout) <= len(observed.header) or table.summaries.shape[1] != rows * len(layout):
        return table
    cells = table.summaries.numpy().reshape(len(table), rows, len(layout))
    times = [name for name in layout if name not in observed.header]
    seen = observed.index.to_frame()[times].to_numpy(float)
    ran = cells[~table.failed.numpy()][..., [layout.index(name) for name in times]]
    if not np.allclose(ran, seen):
        return table
    values = cells[..., [layout.index(name) for name in observed.header]]
    cut = Simulations(table.theta, values, names=table.names, errors=table.errors)
    cut.fixed = table.fixed
    return cut


def _noise_texts(config: Namespace) -> dict[Any, NoiseText]:
    """The models by key; or one under the key None; or nothing, for no noise or a function."""
    stated = config.noise
    if isinstance(stated, dict):
        return {str(name): NoiseText.parse(text, config.base) for name, text in stated.items()}
    if stated is None or (":" in str(stated) and "(" not in stated):
        return {}
    return {None: NoiseText.parse(stated, config.base)}


def _readings(
    config: Namespace, prior: Prior, texts: dict[Any, NoiseText], on_tensors: bool
) -> list[Observed]:
    """The ways to read the data, with the likeliest first."""
    bare, *labelled = _read(partial(readings_of, most=_most_rows(config)), config, prior, texts)
    if labelled and (config.index or config.align or isinstance(config.noise, dict)):
        return labelled
    # A user's functions were written for the bare array, with any column of times in it.
    functions = on_tensors or config.distance or (config.noise and not texts)
    narrower = labelled and labelled[0].header != bare.header
    return [bare, *labelled] if config.summary or (functions and narrower) else [*labelled, bare]


def _read(
    reader: Callable[..., Any], config: Namespace, prior: Prior, texts: dict[Any, NoiseText]
) -> Any:
    """What the `reader` makes of the observed data, with the columns that the noise needs."""
    parameters = _parameters(prior)
    names = list(dict.fromkeys(n for text in texts.values() for n in text.columns(parameters)))
    try:
        return reader(config, names, any(text.censors for text in texts.values()))
    except TooManyRows as error:
        raise ValueError(f"{error} Reduce the data with a summary, or use AVO.") from None
    except MissingValue as error:
        advice = "" if config.skip_missing else " If that is a gap, add skip_missing: true."
        raise ValueError(f"{error}{advice}") from None
    except MissingColumns as error:
        if not names:
            raise
        raise ValueError(
            f"noise names {names}, which the prior does not have, so they must be columns of the "
            f"observed table. {error}"
        ) from None


def _parameters(prior: Prior) -> list[str]:
    return [*prior.signature.names, *prior.signature.arrays]


def _problem(
    config: Namespace, prior: Prior, simulator: Any, observed: Observed, texts: dict[Any, NoiseText]
) -> Problem:
    noise = _noise(config, observed, texts)
    data = observed.data(config.iid, keyed=isinstance(noise, dict))
    problem = Problem(prior, simulator, data, noise=noise, **_options(config))
    return _named(problem, config, simulator, observed)


def _study(config: Namespace, parts: dict[str, Any], simulator: Any) -> Problem:
    # Only its names matter: they tell the noise's parameters from its columns.
    prior = Prior({k: stats.norm() if isinstance(p, Varying) else p for k, p in parts.items()})
    shared, stated = _noise_texts(config), {}
    if config.by:
        stated = _read(tabled_experiments, config, prior, shared)
    for name, own in () if config.by else listed_experiments(config):
        with _in_experiment(name):
            on_tensors = isinstance(simulator, Reparameterized)
            empty = own.observed is None
            observed = None if empty else _readings(own, prior, _noise_texts(own), on_tensors)[0]
        stated[name] = Stated(observed, own.inputs, own)
    readings = [one.observed for one in stated.values() if one.observed]
    found = ((k, spelling(k, one)) for k in shared if k is not None for one in readings)
    spelt = {k: label for k, label in found if label is not None}
    experiments = {}
    for name, (observed, inputs, own) in stated.items():
        with _in_experiment(name):
            data = noise = None
            if observed is not None:
                texts = shared if own.noise == config.noise else _noise_texts(own)
                lacking = [k for k in spelt if texts is shared and spelling(k, observed) is None]
                if len(lacking) < len(texts):
                    texts = {k: text for k, text in texts.items() if k not in lacking}
                noise = _noise(own, observed, texts)
                for k in lacking:  # what it did not measure is still predicted with its error
                    if not shared[k].columns(_parameters(prior)):
                        noise[spelt[k]] = shared[k].build(Observed(None), [])
                data = observed.data(False, keyed=isinstance(noise, dict))
            experiments[name] = Experiment(data, inputs=inputs, noise=noise)
    problem = Problem(parts, simulator, experiments, **_options(config))
    assert problem.study is not None
    each = tuple(
        own and one.observed and _named(own, one.config, simulator, one.observed).summariser
        for own, one in zip(problem.study.problems, stated.values())
    )
    problem.study = problem.study.with_summariser(each=each)
    problem.summariser = problem.study.summariser
    config.observed_columns, config.reading = named_values(*each), readings[0]
    return problem


@contextmanager
def _in_experiment(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"In the experiment {name!r}: {error}") from error


def _options(config: Namespace) -> dict[str, Any]:
    functions = {name: _imported(config, name) for name in ("summary", "distance")}
    gaps = config.skip_missing or bool(config.by)
    return functions | {"iid": config.iid, "skip_missing": gaps, "align": config.align}


def _noise(config: Namespace, observed: Observed, texts: dict[Any, NoiseText]) -> Any:
    if None in texts:
        return texts[None].build(observed, _output_columns(observed, config.iid))
    return noise_by_key(texts, observed) if texts else _imported(config, "noise")


def _named(problem: Problem, config: Namespace, simulator: Any, observed: Observed) -> Problem:
    """`problem`, whose outputs get the names of the `observed` table's columns."""
    if observed.named and len(observed.header) > 1 and not is_labelled(problem.observed):
        problem = problem.with_header(observed.header)
    if isinstance(simulator, Reparameterized):
        return problem
    return problem.with_conversion(observed.naming(config))


def _output_columns(observed: Observed, iid: bool) -> list[str]:
    """The name of each value of one output, if the table gives them."""
    if observed.is_table and len(observed.header) > 1 and (iid or len(observed.values) == 1):
        return observed.header
    by_rows = observed.index is not None and observed.index.inferred_type == "string"
    return list(observed.index) if by_rows and len(observed.header) == 1 else []


def _stored_problem(directory: Path) -> dict[str, Any] | None:
    try:
        with Store(directory, write=False) as store, store.transaction():
            return dict(store.facts()["problem"])
    except (OSError, KeyError, ValueError):  # there is none yet; opening it reports any damage
        return None


def _most_rows(config: Namespace) -> int | None:
    """The limit on the observed table, where the config already decides it."""
    if config.iid:
        default = config.method is None or config.method.class_path.endswith(".EmulatedLikelihood")
        return MAX_DRAWS if default else None
    return MAX_SUMMARIES if config.noise or not config.summary else None


def _simulator(config: Namespace) -> Any:
    if (config.command is None) == (config.simulator is None):
        raise ValueError("The config needs either a command or a simulator, and not both.")
    if config.command is None:
        return _imported(config, "simulator")
    return Command(
        config.command,
        template=config.template,
        copy=config.copy,
        output=config.output,
        base=config.base,
    )


def _tensor_simulator(config: Namespace) -> Reparameterized | None:
    """Even when it will not be called, it decides that `summary` and `distance` get tensors."""
    if not (config.simulator and (config.summary or config.distance)):
        return None
    try:
        simulator = resolve_name(config.simulator)
    except (ImportError, AttributeError):  # it is installed only where the simulations run
        return None
    return simulator if isinstance(simulator, Reparameterized) else None


def _imported(config: Namespace, name: str) -> Any:
    try:
        return config[name] and resolve_name(config[name])
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{name} {config[name]!r} does not import as module:name: {error}"
        ) from None
