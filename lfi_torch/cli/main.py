"""The `lfi` command's entry point. Each subcommand imports only what it needs, to start quickly."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from lfi_torch import __version__

_COMMANDS = {
    "run": ("simulate", "run or resume the inference in a config file"),
    "ask": ("simulate", "print parameters to simulate elsewhere, as CSV"),
    "tell": ("simulate", "record the results of those simulations"),
    "status": ("report", "say how far a run has got"),
    "summary": ("report", "print a run's posterior"),
    "plot": ("report", "draw a run's posterior"),
    "predict": ("report", "print draws of the output from a run's emulator, as CSV"),
    "compare": ("report", "print the Bayes factors of several runs' models"),
    "recover": ("recover", "copy a damaged run's intact simulations to a new directory"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status. An error is printed as one message."""
    listing = "\n".join(f"  {name:9}{words}" for name, (_, words) in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="lfi",
        description=f"Likelihood-free inference from the command line.\n\n{listing}",
        epilog="`lfi COMMAND --help` lists a command's options. LFI_DEBUG=1 shows tracebacks.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND")
    parser.add_argument("options", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    chosen = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(
                f"lfi: warning: {message}", file=sys.stderr
            )
            module = import_module(f"lfi_torch.cli.{_COMMANDS[chosen.command][0]}")
            getattr(module, chosen.command)(chosen.options)
    except KeyboardInterrupt:
        print("lfi: stopped. The same command resumes.", file=sys.stderr)
        return 130  # the shell's code for Ctrl-C
    except Exception as error:
        if os.environ.get("LFI_DEBUG"):
            raise
        print(f"lfi: error: {error}", file=sys.stderr)
        return 1
    return 0
