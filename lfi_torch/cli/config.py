"""The keys of a config file. Each is also a flag, and a method's come from its own signature."""

import dataclasses
import inspect
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, get_args, get_type_hints

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace, set_loader

import lfi_torch
from lfi_torch.cli.loading import load_yaml
from lfi_torch.running.interface import Method

_FILES = list | dict | str | None
_KEYS: dict[str, tuple[Any, Any, str]] = {
    "prior": (
        dict | None,
        None,
        "name: a scipy distribution, as in norm(0, 1); a fixed value; or Varying(...)",
    ),
    "observed": (
        list | dict | float | str | None,
        None,
        "a file of the observed numbers, or the numbers",
    ),
    "columns": (list[str] | None, None, "the names of the outputs' columns in tables, in order"),
    "index": (
        list[str] | str | None,
        None,
        "the columns that label rows; by default times and text",
    ),
    "by": (list[str] | str | None, None, "the columns that name each observed row's experiment"),
    "inputs": (list[str] | str | None, None, "with by, the columns that the simulator takes"),
    "experiments": (
        dict | None,
        None,
        "in place of observed, name: {observed, inputs, noise, columns, index}",
    ),
    "align": (str | None, None, "for labels that the output lacks: labels, interpolate, position"),
    "iid": (bool, False, "whether the rows of observed are independent outputs"),
    "noise": (
        str | dict | None,
        None,
        "the measurement error, as in Normal(0.15); one for each key; or module:name",
    ),
    "skip_missing": (bool, False, "whether a blank or NA in observed is a gap in the data"),
    "command": (str | None, None, "the simulator, as in ./model --beta {beta} --seed {seed}"),
    "template": (_FILES, None, "input files for the command, with placeholders"),
    "copy": (_FILES, None, "files, or folders' contents, to copy to where the command runs"),
    "output": (_FILES, None, "the file that the command writes; or rules that pick its numbers"),
    "simulator": (str | None, None, "a Python simulator in place of a command, as module:name"),
    "summary": (str | None, None, "a Python summary function, as module:name"),
    "distance": (str | None, None, "a Python distance function, as module:name"),
    "directory": (str | None, None, "where the run is stored; by default CONFIG's name + '-run'"),
    "simulations": (str | None, None, "a table of earlier simulations, or another run's folder"),
    "budget": (int | None, None, "the most simulations in the run"),
    "tolerance": (float | None, None, "stop once the estimated error is this many sds"),
    "seed": (int | None, None, "fixes the whole run"),
    "workers": (int, 1, "simulations at a time"),
    "scheduler": (str | None, None, "the address of a Dask scheduler to simulate on"),
    "timeout": (float | None, None, "seconds allowed for one simulation"),
    "max_time": (float | None, None, "seconds after which simulating stops"),
    "give_up_after": (int | None, None, "failures before any success that stop the run"),
    "asynchronous": (bool, False, "start new simulations as workers come free"),
    "keep_outputs": (bool, False, "store raw outputs too"),
    "device": (str, "cpu", "where surrogates compute"),
    "progress": (bool, True, "show a progress bar"),
}
_PATHS = ["observed", "template", "copy", "directory", "simulations"]
_LOADER = "lfi_torch"
set_loader(_LOADER, load_yaml, exceptions=(yaml.YAMLError,), json_superset=True)


def config_parser(command: str, description: str) -> ArgumentParser:
    """The parser of a subcommand that reads a config file."""
    parser = ArgumentParser(
        prog=f"lfi {command}",
        description=description,
        exit_on_error=False,
        print_config=None,
        parser_mode=_LOADER,
    )
    parser.usage = f"lfi {command} CONFIG [options]"
    parser.add_argument("--config", action="config", help="a further YAML file of these options")
    for name, (kind, default, words) in _KEYS.items():
        parser.add_argument(f"--{name}", type=kind, default=default, help=words)
    parser.add_argument(
        "--method", type=Method | None, help="a method's name; then --method.OPTION"
    )
    return parser


def parse_config(parser: ArgumentParser, arguments: Sequence[str]) -> Namespace:
    """The options, with `base` the config's folder. Paths are relative to where they were given."""
    if {"-h", "--help"} & set(arguments):
        parser.parse_args(["--help"])
    if not arguments or not Path(arguments[0]).is_file():
        raise ValueError(
            f"{parser.prog} needs a YAML config file first; got {list(arguments[:1])}."
        )
    for name in set(lfi_torch.__all__) - {"tasks"}:  # short names are sought among loaded classes
        getattr(lfi_torch, name)
    try:
        config = _parsed(parser, ["--config", *arguments])
    except ArgumentError as error:
        # The parser also lists every other type that the value failed to be.
        lines = [line.strip(" -") for line in str(error).splitlines()]
        noise = (
            "Does not validate",
            "Subtypes:",
            "Errors:",
            "Given value",
            "Expected a <class 'None",
        )
        cause = " ".join(
            line.partition(" Got value: Name")[0] for line in lines if not line.startswith(noise)
        )
        raise ValueError(f"{arguments[0]}: {cause} (see `{parser.prog} --help`)") from None
    source = Path(arguments[0]).absolute()
    config.base = source.parent
    flags = {word.partition("=")[0] for word in arguments}
    for name in _PATHS:
        start = Path.cwd() if f"--{name}" in flags else config.base
        if isinstance(config[name], str) or name in ("template", "copy"):
            config[name] = _from_folder(start, config[name])
    for name in ("index", "by", "inputs"):
        config[name] = [config[name]] if isinstance(config[name], str) else config[name]
    config.directory = config.directory or default_directory(source)
    if str(config.base) not in sys.path:
        sys.path.append(str(config.base))
    return config


def _from_folder(start: Path, paths: Any) -> Any:
    if isinstance(paths, dict):
        return {name: _from_folder(start, path) for name, path in paths.items()}
    if isinstance(paths, list):
        return [_from_folder(start, path) for path in paths]
    return None if paths is None else start / Path(str(paths)).expanduser()


def _parsed(parser: ArgumentParser, arguments: list[str]) -> Namespace:
    try:
        return parser.parse_args(arguments)
    except ArgumentError as error:
        # BOLFI's default rule has no class to take options. Given with none, they are LCB's.
        if '"acquisition"' in str(error):
            with suppress(ArgumentError):
                return parser.parse_args(["--method=BOLFI", "--method.acquisition=LCB", *arguments])
        raise


def default_directory(config: Path) -> Path:
    """Where a config's run is stored unless it says otherwise."""
    return config.with_name(f"{config.stem}-run")


def build_method(spec: Namespace | None) -> Method | None:
    """Parts named by class stay constructors, as methods expect, with their options bound."""
    return None if spec is None else _constructor(spec)()


def _constructor(spec: Namespace) -> Any:
    return _bound(resolve_name(spec.class_path), spec.get("init_args") or Namespace())


def _bound(target: Any, given: Namespace) -> Any:
    parameters, options = inspect.signature(target).parameters, {}
    for name, value in vars(given).items():
        if isinstance(value, Namespace):
            named = "class_path" in value
            value = _constructor(value) if named else _bound(_dataclass_of(target, name), value)
            is_settings = dataclasses.is_dataclass(getattr(value, "func", value))
            value = value() if is_settings else value
        # The parser fills in defaults, which would hide the arguments that a method supplies.
        if name not in parameters or value != parameters[name].default:
            options[name] = value
    return partial(target, **options) if options else target


def _dataclass_of(target: Any, option: str) -> Any:
    """The parser gives a plain dataclass as its fields alone, so the annotation has to name it."""
    hint = get_type_hints(target if dataclasses.is_dataclass(target) else target.__init__)[option]
    return next(filter(dataclasses.is_dataclass, (hint, *get_args(hint))))
