"""An external program as a simulator. Worker processes import this, so it avoids torch."""

import math
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.columns import with_header
from lfi_torch.problem.simulators import Simulator
from lfi_torch.tables.numbers import MISSING, format_number, is_gap, parse_number, readings

SCRATCH_VARIABLE = "LFI_TORCH_SCRATCH"  # set by a worker, which clears it even after a timeout
_PLACEHOLDER = re.compile(r"\{\{([^{}\n]+)\}\}|\{([^{}\n]+)\}")
_STDERR_BYTES = 4000  # the end of a failed command's output, where its error usually is


class ProgramFailed(RuntimeError):
    """An external program gave no usable output. `signal` is set if one ended it."""

    signal: int


def program_seed(rng: Generator) -> int:
    """A positive seed that fits a 32-bit signed integer, as Fortran's default one is."""
    return int(rng.integers(1, 2**31 - 1))


class Command(Simulator):
    """An external program, run with no shell in a new folder for each call.

    `{beta}` stands for that parameter's value and `{seed}` for an integer; `{{beta}}` gives
    the text `{beta}`. The program prints its numbers, separated by spaces, commas or lines,
    under an optional header.

    Args:
        command: such as "./model --beta {beta} --seed {seed}", or a list of arguments. The
            program, and arguments that name existing files, are made absolute.
        template: a file with placeholders. Each call's folder gets it, filled in, by that name.
        output: the file in the call's folder that holds the numbers, if they are not printed.
        keep: a folder in which to keep every call's folder, with its stdout.txt and stderr.txt.
        base: the folder that relative paths start from. By default the current one.
    """

    starts_processes = True

    def __init__(
        self,
        command: str | Sequence[str],
        *,
        template: str | os.PathLike[str] | None = None,
        output: str | None = None,
        keep: str | os.PathLike[str] | None = None,
        base: str | os.PathLike[str] = ".",
    ) -> None:
        words = shlex.split(command) if isinstance(command, str) else [str(w) for w in command]
        if not words:
            raise ValueError("command is empty: give the program and its arguments.")
        if operators := {"|", ">", ">>", "<", "&&", ";", "2>"} & set(words):
            raise ValueError(f"command is not run by a shell, so put {operators} in a script.")
        home = Path(base).absolute()
        program = shutil.which(home / words[0] if os.path.dirname(words[0]) else words[0])
        if program is None:
            raise ValueError(
                f"command's program {words[0]!r} was not found from {home}, or is not executable. "
                "Write ./name for one in that folder."
            )
        self.output, self.keep = output, None if keep is None else home / keep
        self.files: dict[str, str] = {}
        if template is not None:
            if not (home / template).is_file():
                raise ValueError(f"template {home / template} does not exist.")
            text = (home / template).read_bytes().decode(errors="surrogateescape")
            self.files[Path(template).name] = text
        local = {output, *self.files}
        self.arguments = [os.path.abspath(program)] + [
            str(home / word) if word not in local and os.path.isfile(home / word) else word
            for word in words[1:]
        ]
        self.label = "\n".join([shlex.join(words), *self.files.values()])

    def check(self, names: Sequence[str]) -> None:
        """Refuse placeholders that name no parameter, and parameters that have no placeholder."""
        if "seed" in names:
            raise ValueError("A Command gets its random seed as {seed}: rename that parameter.")
        texts = [*self.arguments[1:], *self.files.values()]
        used = {match[2] for text in texts for match in _PLACEHOLDER.finditer(text) if match[2]}
        if unknown := sorted(word for word in used - {*names, "seed"} if word.isidentifier()):
            raise ValueError(
                f"command or template has the placeholders {unknown}, but the parameters are "
                f"{list(names)}. Correct the name, or double the braces to keep them as text."
            )
        if missing := [name for name in names if name not in used]:
            raise ValueError(
                f"command never passes {missing} to the program: add {{{missing[0]}}}."
            )

    def simulate(self, theta: Array, names: Sequence[str], rng: Generator) -> Any:
        """Run the program once, at the single row of `theta` (1, d)."""
        values = {name: format_number(value) for name, value in zip(names, theta[0].tolist())}
        values["seed"] = str(program_seed(rng))
        if self.keep is not None:
            self.keep.mkdir(parents=True, exist_ok=True)
        parent = self.keep or os.environ.get(SCRATCH_VARIABLE)
        folder = Path(tempfile.mkdtemp(prefix=f"seed-{values['seed']}-", dir=parent))
        try:
            return [self._call(folder, values)]
        finally:
            if self.keep is None:
                shutil.rmtree(folder, ignore_errors=True)

    def _call(self, folder: Path, values: dict[str, str]) -> Array:
        def filled(text: str) -> str:
            return _PLACEHOLDER.sub(
                lambda m: f"{{{m[1]}}}" if m[1] else values.get(m[2], m[0]), text
            )

        for name, text in self.files.items():
            (folder / name).write_bytes(filled(text).encode(errors="surrogateescape"))
        arguments = [self.arguments[0], *map(filled, self.arguments[1:])]
        with open(folder / "stdout.txt", "wb") as out, open(folder / "stderr.txt", "w+b") as err:
            code = subprocess.call(
                arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
            )
            err.seek(max(0, err.seek(0, os.SEEK_END) - _STDERR_BYTES))
            stderr = err.read().decode(errors="replace").strip()
        fault = ""
        if code == 0:
            try:
                return read_output(
                    (folder / (self.output or "stdout.txt")).read_text(errors="replace")
                )
            except (OSError, ValueError) as error:
                fault = f", but its output could not be read: {error}"
        failure = ProgramFailed(
            f"{shlex.join(arguments)} ended with exit code {code}{fault}. stderr: {stderr}"
        )
        if code < 0 or code > 128:  # the second is how a shell script passes a signal on
            failure.signal = abs(code) % 128
        raise failure


def read_output(text: str) -> Array:
    """A program's numbers, under any header: a table if the lines match, else a vector."""
    lines = [re.findall(r"[^\s,]+", line.partition("#")[0]) for line in text.splitlines()]
    lines = list(filter(None, lines))
    body = list(dropwhile(_is_header, lines))
    header = [word.strip("\"'") for word in ([[], *lines])[len(lines) - len(body)]]
    rows = [
        [math.nan if word.lower() in MISSING else parse_number(word) for word in line]
        for line in body
    ]
    if not rows:
        raise ValueError(f"it holds no numbers: {text.strip()[:200]!r}")
    if len({len(row) for row in rows}) == 1 and len(rows) > 1 and len(rows[0]) > 1:
        return with_header(np.array(rows), header)
    return with_header(np.concatenate(rows), header)


def _is_header(words: list[str]) -> bool:
    """Whether they are names alone. Fortran prints asterisks for a number that overflows."""
    return not any(readings(word) or is_gap(word) for word in words)
