"""An external program as a simulator. Worker processes import this, so it avoids torch."""

import copy as copying
import os
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.printed import read_output as read_output
from lfi_torch.problem.readers import STDOUT, Pick, joined, readers_of
from lfi_torch.problem.simulators import Simulator
from lfi_torch.problem.templates import Field, fields_in, filled

SCRATCH_VARIABLE = "LFI_TORCH_SCRATCH"  # set by a worker, which clears it even after a timeout
_STDERR_BYTES = 4000  # the end of a failed command's output, where its error usually is
_STORE = "run.sqlite"  # marks a run's directory, which is never copied
_COARSEST_ROUNDING = 0.01  # of a prior's interquartile range, before a format draws a warning

PathLike = str | os.PathLike[str]
Files = PathLike | Sequence[PathLike] | Mapping[str, PathLike] | None


class ProgramFailed(RuntimeError):
    """An external program gave no usable output. `signal` is set if one ended it."""

    signal: int


def program_seed(rng: Generator) -> int:
    """A positive seed that fits a 32-bit signed integer, as Fortran's default one is."""
    return int(rng.integers(1, 2**31 - 1))


class Command(Simulator):
    """An external program, run with no shell in a new folder for each call.

    `{beta}` stands for that parameter's value, `{beta:10.4f}` for it in that format, and `{seed}`
    for an integer; `{{beta}}` gives the text `{beta}`. The program prints its numbers, separated
    by spaces, commas or lines, under an optional header; or `output` says where they are. In a
    study, each input has a placeholder too.

    Args:
        command: such as "./model --beta {beta} --seed {seed}", or a list of arguments. The
            program, and arguments that name existing files, are made absolute.
        template: a file with placeholders, or a list of them. Each call's folder gets them,
            filled in, by their own names. A dict maps other names to them.
        copy: files, and folders whose contents, are copied into each call's folder. As for
            `template`, it may be a list, or a dict of where each goes.
        output: the file in the call's folder that holds the numbers; or a rule that picks them,
            such as `{"file": "report.txt", "pattern": "Peak ="}`; or a function of that folder;
            or a list of these. The manual's page on files and programs lists the rules' keys.
        keep: a folder in which to keep every call's folder, with its stdout.txt and stderr.txt.
        base: the folder that relative paths start from. By default the current one.
    """

    starts_processes = True
    _unused: Collection[str] = ()  # parameters that the program was found not to need

    def __init__(
        self,
        command: str | Sequence[str],
        *,
        template: Files = None,
        copy: Files = None,
        output: Any = None,
        keep: PathLike | None = None,
        base: PathLike = ".",
    ) -> None:
        words = shlex.split(command) if isinstance(command, str) else [str(w) for w in command]
        if not words:
            raise ValueError("command is empty: give the program and its arguments.")
        if operators := {"|", ">", ">>", "<", "&&", ";", "2>"} & set(words):
            raise ValueError(f"command is not run by a shell, so put {operators} in a script.")
        self.home = home = Path(base).absolute()
        program = shutil.which(home / words[0] if os.path.dirname(words[0]) else words[0])
        if program is None:
            raise ValueError(
                f"command's program {words[0]!r} was not found from {home}, or is not executable. "
                "Write ./name for one in that folder."
            )
        self.output, self.keep = output, None if keep is None else home / keep
        self.readers, self.copies = readers_of(output), _placed("copy", copy, home)
        self.files: dict[str, str] = {}
        for name, source in _placed("template", template, home):
            if not source.is_file():
                raise ValueError(f"template {source} is not a file.")
            self.files[name] = source.read_bytes().decode(errors="surrogateescape")
        self.arguments = [os.path.abspath(program)] + [
            str(home / word) if os.path.isfile(home / word) and not self._is_local(word) else word
            for word in words[1:]
        ]
        stated = [] if output is None or isinstance(output, str | Path) else self.readers
        rules = [str(reader) for reader in stated if isinstance(reader, Pick)]
        self.label = "\n".join([shlex.join(words), *self.files.values(), *rules])

    def check(self, names: Sequence[str]) -> None:
        """Refuse a placeholder that is none of the `names` or inputs, and an unused input."""
        known = {*names, *self.inputs}
        if "seed" in known:
            kind = "parameter" if "seed" in names else "input"
            raise ValueError(f"A Command gets its random seed as {{seed}}: rename that {kind}.")
        used = {field.name for field in self._fields(names)}
        if unknown := sorted(word for word in used - known - {"seed"} if word.isidentifier()):
            inputs = f" and the inputs are {list(self.inputs)}" * bool(self.inputs)
            raise ValueError(
                f"command or template has the placeholders {unknown}, but the parameters are "
                f"{list(names)}{inputs}. Correct the name, or double the braces to keep them as "
                "text."
            )
        if unused := [name for name in self.inputs if name not in used]:
            raise ValueError(
                f"command never passes the input {unused[0]!r} to the program: add "
                f"{{{unused[0]}}} to it or to a template, or leave that input out."
            )

    def check_inputs(self, experiments: Mapping[str, Mapping[str, Any]]) -> None:
        """Refuse an input that is neither a number nor text, or that its format cannot hold."""
        fields = [field for field in dict.fromkeys(self._fields(())) if field.name in self.inputs]
        for (name, inputs), field in product(experiments.items(), fields):
            value, which = inputs[field.name], f"input {field.name!r} of the experiment {name!r}"
            if not isinstance(value, str) and np.asarray(value, object).ndim == 0:
                value = np.asarray(value).item()
            if isinstance(value, bool) or not isinstance(value, str | Real):
                raise TypeError(
                    f"The {which} is {value!r:.60}, but a program takes only numbers and text. "
                    "Put a word in quotes; for a table, give the name of a file among `copy`."
                )
            try:
                written = field.text(value)
            except ValueError as error:
                raise ValueError(f"The {which} does not fit {field}: {error}") from None
            if isinstance(value, str):
                is_whole = value in written
            else:
                is_whole = bool(np.isclose(float(written), float(value), 1e-4, 0))
            if not is_whole:
                raise ValueError(
                    f"The {which} is {value}, which {field} writes as {written.strip()}. Give "
                    "that format more room."
                )

    def suited_to(self, prior: Any, in_noise: Sequence[int] | None) -> Self:
        """Refuse a parameter that nothing uses, and a format that cannot hold a prior's values."""
        fields = self._fields(names := prior.signature.names)
        excused = {*self._unused, *(field.name for field in fields)}
        if in_noise is not None:  # by now, it holds the fixed parameters as plain numbers
            excused |= {*prior.fixed, *(prior.names[column] for column in in_noise)}
        if missing := [name for name in names if name not in excused]:
            raise ValueError(
                f"command never passes {missing} to the program: add {{{missing[0]}}}."
            )
        quantiles = dict(zip(prior.names, prior.quantiles.T.numpy()))
        for field in dict.fromkeys(field for field in fields if field.format):
            if field.name in prior.fixed:
                _check_format(field, np.full(1, float(prior.fixed[field.name])))
            elif field.name in quantiles:
                _check_format(field, quantiles[field.name][1:-1])
        suited = copying.copy(self)
        suited._unused = excused
        return suited

    def simulate(self, theta: Array, names: Sequence[str], rng: Generator, /, **inputs: Any) -> Any:
        """Run the program once, at the single row of `theta` (1, d).

        The `inputs`, which are numbers or text, fill the placeholders of their names.
        """
        values = inputs | dict(zip(names, theta[0].tolist())) | {"seed": program_seed(rng)}
        if self.keep is not None:
            self.keep.mkdir(parents=True, exist_ok=True)
        parent = self.keep or os.environ.get(SCRATCH_VARIABLE)
        folder = Path(tempfile.mkdtemp(prefix=f"seed-{values['seed']}-", dir=parent))
        try:
            self._prepare(folder, values)
            return [self._call(folder, values)]
        finally:
            if self.keep is None:
                shutil.rmtree(folder, ignore_errors=True)

    def _fields(self, names: Sequence[str]) -> list[Field]:
        texts = [*self.arguments[1:], *self.files.values()]
        return [field for text in texts for field in fields_in(text, {*names, *self.inputs})]

    def _written(self) -> set[str]:
        return {
            os.path.normpath(reader.file) for reader in self.readers if isinstance(reader, Pick)
        }

    def _is_local(self, word: str) -> bool:
        """Whether each call's folder will have a file of this name."""
        path = Path(os.path.normpath(word))
        if path.is_absolute() or ".." in path.parts:
            return False
        inside = (s / path.relative_to(t) for t, s in self.copies if path.is_relative_to(t))
        return str(path) in {*self.files, *self._written()} or any(p.is_file() for p in inside)

    def _prepare(self, folder: Path, values: Mapping[str, Any]) -> None:
        ours = {path.resolve() for path in (folder, self.keep or folder)}
        for target, source in self.copies:
            _copy(source, folder / target, ours)
        for name in self._written():  # an old result must not pass for a new one
            if (folder / name).resolve().is_relative_to(folder.resolve()):
                (folder / name).unlink(missing_ok=True)
        for name, text in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).unlink(missing_ok=True)  # a copy may be read-only
            (folder / name).write_bytes(filled(text, values).encode(errors="surrogateescape"))

    def _call(self, folder: Path, values: Mapping[str, Any]) -> Any:
        arguments = [self.arguments[0], *(filled(word, values) for word in self.arguments[1:])]
        with open(folder / STDOUT, "wb") as out, open(folder / "stderr.txt", "w+b") as err:
            code = subprocess.call(
                arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
            )
            err.seek(max(0, err.seek(0, os.SEEK_END) - _STDERR_BYTES))
            stderr = err.read().decode(errors="replace").strip()
        fault = ""
        if code == 0:
            try:
                return joined([reader(folder) for reader in self.readers])
            except (OSError, ValueError) as error:
                fault = f", but its output could not be read: {str(error).rstrip('.')}"
        failure = ProgramFailed(
            f"{shlex.join(arguments)} ended with exit code {code}{fault}. stderr: {stderr}"
        )
        if code < 0 or code > 128:  # the second is how a shell script passes a signal on
            failure.signal = abs(code) % 128
        raise failure


def _placed(option: str, files: Files, home: Path) -> list[tuple[str, Path]]:
    """The place in a call's folder, and the source, of each of the `files`."""
    pairs: list[tuple[Any, Any]]
    if isinstance(files, Mapping):
        pairs = list(files.items())
    else:
        pairs = [
            (None, f) for f in ([files] if isinstance(files, str | os.PathLike) else files or [])
        ]
    placed: list[tuple[str, Path]] = []
    for target, name in pairs:
        if not (source := home / Path(str(name)).expanduser()).exists():
            raise ValueError(f"{option} {source} does not exist.")
        own = "." if source.is_dir() else source.name
        target = os.path.normpath(own if target is None else target)
        if os.path.isabs(target) or ".." in Path(target).parts:
            raise ValueError(f"{option} puts {name} at {target}, outside the call's folder.")
        target = source.name if target == "." and source.is_file() else target
        if source.is_file() and target in dict(placed):
            raise ValueError(
                f"{option} has two files called {target}. Give a dict of where each is to go."
            )
        placed.append((target, source))
    return placed


def _copy(source: Path, target: Path, skipped: set[Path]) -> None:
    """Links are followed, so that a program never writes to the originals."""
    if source.is_file():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        shutil.copy2(source, target)
    elif source.is_dir() and source.resolve() not in skipped:
        target.mkdir(parents=True, exist_ok=True)
        for entry in source.iterdir():
            if not os.path.exists(entry / _STORE):
                _copy(entry, target / entry.name, skipped | {source.resolve()})


def _check_format(field: Field, values: Array) -> None:
    """Warn if `field` would round these quantiles of a prior coarsely, or cannot hold them."""
    if field.format.endswith("d"):
        field.text(values[len(values) // 2].item())
    steps = np.abs(np.gradient(values)) if len(values) > 1 else 1e-4 * np.abs(values)
    for value, step in zip(values.tolist(), steps):
        # Quantiles may be round numbers, unlike the values that lie between them.
        probe = value if len(values) == 1 or value.is_integer() else value + 1e-3 * np.pi * step
        written = field.text(probe).strip()
        if abs(float(written) - probe) > _COARSEST_ROUNDING * step > 0:
            warnings.warn(
                f"{field} writes {probe:.6g} as {written}, so the program would not see the "
                "values that are inferred. Give that format more digits.",
                stacklevel=2,
            )
            return
