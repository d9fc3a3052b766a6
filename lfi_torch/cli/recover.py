"""The subcommand that saves what it can of a damaged run."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

from lfi_torch.running import recovery
from lfi_torch.running.store import FILE_NAME


def recover(arguments: Sequence[str]) -> None:
    """`lfi recover`: copy a damaged run's intact simulations to a new directory."""
    parser = argparse.ArgumentParser(
        prog="lfi recover",
        description="Copy a damaged run's intact simulations to a new directory. The damaged one "
        "is left as it is.",
    )
    parser.add_argument("run", type=Path, help="the damaged run's directory")
    parser.add_argument(
        "destination", type=Path, nargs="?", help="a new directory; by default RUN-recovered"
    )
    chosen = parser.parse_args(arguments)
    destination = chosen.destination or _free_sibling(chosen.run.expanduser().resolve())
    saved = recovery.recover(chosen.run, destination)
    print(f"Recovered {saved.finished} simulations to {destination}")
    if saved.pending:
        print(f"{saved.pending} more have their parameters but no result.")
    if saved.resumes:
        print("Resume with that directory, and whatever was lost is simulated again.")
    else:
        print("The run's description was lost, so it cannot resume. Give it as simulations=.")
    if not saved.checked:
        print("Its format had no checksums, so a changed number would not have been noticed.")


def _free_sibling(run: Path) -> Path:
    folder = run.parent if run.name == FILE_NAME else run
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (folder.with_name(f"{folder.name}-recovered{ending}") for ending in endings)
    return next(name for name in names if not name.exists())
