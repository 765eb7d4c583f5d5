"""Keeps a result folder either whole and of one run, or plainly unfinished. Serial.

A folder is whole while it has a summary, which is therefore removed first and written last. Only the files
that the package writes are ever removed.
"""

import json
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cem_fenicsx.io import changes
from cem_fenicsx.io.atomic import PARTIAL, atomic_path
from cem_fenicsx.io.results import CHECKPOINT, FILES, FORMAT_VERSION, SUMMARY

UNFINISHED = "unfinished.json"


def _entries(path: Path) -> dict[str, Any]:
    """The content of one of the package's JSON files, which is empty if the file is missing or another's."""
    with suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and "format_version" in content:
            return content
    return {}


def summary_of(folder: Path) -> dict[str, Any]:
    """The summary of any command's result, which is empty if the folder has none that can be read."""
    return _entries(folder / SUMMARY)


def frame_folders(folder: Path) -> list[Path]:
    """The folders of the frames that any run has written into a series' folder."""
    if not folder.is_dir():
        return []
    listed = {name for file in (SUMMARY, UNFINISHED) for name in _entries(folder / file).get("frames") or ()}
    # An unfinished run of version 0.1.0 has left no list.
    numbered = re.compile(re.escape(folder.name) + r"_\d+")
    return [
        path
        for path in sorted(folder.iterdir())
        if path.is_dir()
        and not path.is_symlink()
        and (path.name in listed or (numbered.fullmatch(path.name) and "fingerprint" in _entries(path / SUMMARY)))
    ]


def mark_unfinished(folder: Path, fingerprint: str, frames: Sequence[str]) -> None:
    """Note that the run with this fingerprint has taken the folder over, and which frames' folders it may hold."""
    names = sorted({*frames, *(path.name for path in frame_folders(folder))})
    with atomic_path(folder / UNFINISHED) as path:
        path.write_text(json.dumps({"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "frames": names}))


def unfinished_run(folder: Path) -> str | None:
    """The fingerprint of the run that has taken the folder over, and has not finished."""
    return _entries(folder / UNFINISHED).get("fingerprint")


def clear(folder: Path, *, names: Sequence[str] = FILES, keep: Collection[str] = ()) -> None:
    """Remove a result: first its summary, then the files of these `names`, and its frames but those to `keep`."""
    frames = [path for path in frame_folders(folder) if path.name not in keep]
    names = (*names, *changes.FILES) if "breaths" in summary_of(folder) else names
    for path in (folder / SUMMARY, *(folder / name for name in names), *folder.glob(f"{PARTIAL}*")):
        path.unlink(missing_ok=True)
    for frame in frames:
        clear(frame, names=(*FILES, CHECKPOINT))
        with suppress(OSError):
            frame.rmdir()
