"""A digest of a simulator's code, by which a resumed run notices that it has been edited.

It covers the bytecode of the function and of the user's functions that it calls, and the plain
numbers that they read. So comments, layout and docstrings do not count. Data files, libraries and
the attributes of objects cannot be seen. For a `Command`, it covers the program, its scripts and
the files that are copied for it.
"""

import dis
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

from lfi_torch.problem.command import Command
from lfi_torch.problem.simulators import Simulator
from lfi_torch.problem.study_runs import StudySimulator

_MOST_FUNCTIONS = 200  # that are followed from the simulator, to bound the time
_LARGEST_FILE = 2**28  # bytes; a larger one is known by its size alone


def simulator_digest(simulator: Simulator) -> str:
    """`KIND:HASH`. Digests of different kinds, as from two versions of Python, say nothing."""
    simulator = simulator.simulator if isinstance(simulator, StudySimulator) else simulator
    if isinstance(simulator, Command):
        files = [word for word in simulator.arguments if os.path.isabs(word)]
        for _, source in simulator.copies:
            # The folder of the config also holds results and notes, which are always changing.
            is_home = simulator.home.resolve().is_relative_to(source.resolve())
            files += [] if is_home else [str(source), *sorted(map(str, source.rglob("*")))]
        return f"files:{_hashed([_contents(path) for path in files if os.path.isfile(path)])}"
    function = getattr(simulator, "function", simulator.simulate)
    return f"{sys.implementation.cache_tag}:{_hashed(list(_descriptions(function)))}"


def digests_differ(old: str | None, new: str | None) -> bool:
    """Whether two digests are of one kind, and yet unequal."""
    if old is None or new is None:
        return False
    return old != new and old.partition(":")[0] == new.partition(":")[0]


def _hashed(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


def _contents(path: str) -> str:
    if (size := os.path.getsize(path)) <= _LARGEST_FILE:
        with suppress(OSError), open(path, "rb") as file:  # a program may be unreadable
            return hashlib.file_digest(file, "sha256").hexdigest()
    return str(size)


def _descriptions(start: Any) -> Iterator[Any]:
    """What defines `start`, and each function of the user's own that it reaches."""
    waiting, seen = [start], set[int]()
    while waiting and len(seen) < _MOST_FUNCTIONS:
        item = waiting.pop(0)
        item = getattr(item, "py_func", item)  # what numba compiles
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, FunctionType):
            description, values = _function(item)
        elif isinstance(item, functools.partial):
            description, values = sorted(item.keywords), [item.func, *item.args]
            values += [item.keywords[name] for name in description]
        else:  # a bound method, or an object with __call__
            owner = getattr(item, "__self__", item)
            description, values = [], [getattr(item, "__func__", None)]
            values += [v for kind in type(owner).__mro__ for v in vars(kind).values()]
            values += [v for v in getattr(owner, "__dict__", {}).values() if callable(v)]
        yield description, [float(value) for value in values if isinstance(value, int | float)]
        waiting += [value for value in values if _is_followed(value, is_first=item is start)]


def _is_followed(value: Any, is_first: bool) -> bool:
    value = getattr(value, "py_func", value) if callable(value) else None
    if isinstance(value, FunctionType):
        return is_first or not _is_installed(value.__code__.co_filename)
    return isinstance(value, functools.partial) or hasattr(value, "__func__")


def _is_installed(path: str) -> bool:
    return "-packages" in path or path.startswith((os.path.dirname(os.__file__), "<frozen"))


def _function(function: FunctionType) -> tuple[list[Any], list[Any]]:
    """Its instructions; and the defaults, globals and enclosed values that it reads."""
    steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
    # A variable that the function assigns to is its state, such as a count of calls.
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned
    attributes = sorted({step.argval for step in steps if step.opname.startswith("LOAD_ATTR")})
    attributes += sorted({step.argval for step in steps if step.opname == "LOAD_METHOD"})
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for name in sorted(loaded & function.__globals__.keys()):
        values.append(value := function.__globals__[name])
        if isinstance(value, type(sys)) and not _is_installed(vars(value).get("__file__") or ""):
            values += [vars(value).get(attribute) for attribute in attributes]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # the cell is empty
            values += [] if name in assigned else [cell.cell_contents]
    return [_instruction(step) for step in steps if step.opname != "NOP"], values


def _instruction(step: dis.Instruction) -> tuple[str, Any]:
    if isinstance(step.argval, frozenset):  # its order differs between processes
        return step.opname, sorted(map(repr, step.argval))
    opaque = isinstance(step.argval, CodeType) or step.opcode in dis.hasjrel
    return step.opname, None if opaque else repr(step.argval)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
