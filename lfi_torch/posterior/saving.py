"""A saved posterior: one NumPy archive of arrays and JSON text, with no pickles.

The format is described in docs/long-runs.md.
"""

import io
import json
import os
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array

_KIND, _VERSION = "lfi_torch posterior", 2
_FACTS = {"version", "names", "fixed", "errors", "notes", "warnings", "findings"}
_ARRAYS = {"theta", "summaries", "failed", "draws", "map"}


def write_archive(path: Path, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Replace `path` in one step, so that a failed write leaves the old file whole."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as {path / 'posterior.npz'}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"kind": _KIND, "version": _VERSION, "arrays": list(arrays), **facts})
    contents: dict[str, Any] = {"facts": np.frombuffer(text.encode(), np.uint8), **arrays}
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".lfi-") as folder:
        with open(draft := Path(folder) / "draft", "wb") as file:
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The facts and the arrays that `write_archive` wrote."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # Each entry is read to its end, where its checksum is tested, before it is parsed.
                entries = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(entry, allow_pickle=False)
                for name, entry in entries.items()
            }
            facts = json.loads(arrays.pop("facts").tobytes())
            ours, later = facts["kind"] == _KIND, facts["version"] > _VERSION
            whole = facts.keys() >= _FACTS and arrays.keys() >= {*_ARRAYS, *facts.get("arrays", [])}
        except Exception:  # damage can pass for encryption, an unknown compression or a bad seek
            ours = False
    if not (ours and (later or whole)):
        raise ValueError(
            f"{path} is damaged or cut short, or was not written by posterior.save. Save it "
            "again; or, for a stored run, give its directory."
        )
    if later:
        raise ValueError(
            f"{path} has format version {facts['version']}, and this lfi_torch reads up to "
            f"{_VERSION}. Upgrade lfi_torch."
        )
    return facts, arrays
