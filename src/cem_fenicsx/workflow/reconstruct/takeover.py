"""What a run may do with the results that its folders hold already: refuse, go on, or replace. Serial."""

from pathlib import Path

from cem_fenicsx.errors import require
from cem_fenicsx.io import folders
from cem_fenicsx.io import results as files
from cem_fenicsx.io.fingerprints import same_run
from cem_fenicsx.workflow.reconstruct.plan import DataFile, Options, PlannedImage

_REMEDY = "Pass --resume to go on with it, --overwrite to replace it, or another --out."
_OTHER = "this is of other data, mesh or settings. Pass --overwrite, or another --out."


def finished_images(file: DataFile, options: Options) -> dict[Path, str]:
    """The status of each image that a resumed run has done already. Results that are in the way are refused."""
    own = {file.folder, *(image.folder for image in file.images)}
    for folder in sorted(own):
        require(
            folder.is_dir() or not folder.exists(),
            f"{folder}: a file has this folder's name. Move it, or use another --out.",
        )
    if options.overwrite:
        return {}
    held = {*own, *folders.frame_folders(file.folder)}
    if not options.resume:
        for folder in sorted(held):
            files.check_free(folder, _REMEDY, (*files.FILES, files.CHECKPOINT))
        return {}
    # What is left of an earlier result was given up when this run began to overwrite it.
    taken_over = folders.unfinished_run(file.folder) == file.fingerprint
    for folder in sorted(held - own - {file.folder / name for name in file.frame_names}):
        require(taken_over or not (folder / files.SUMMARY).exists(), f"{folder}: {_OTHER}")
    statuses = {image.folder: _status(image, options, taken_over=taken_over) for image in file.images}
    return {folder: status for folder, status in statuses.items() if status is not None}


def _status(image: PlannedImage, options: Options, *, taken_over: bool) -> str | None:
    if not (image.folder / files.SUMMARY).exists() or (image.folder / files.CHECKPOINT).exists():
        return None
    summary = files.read_summary(image.folder)
    same = same_run(summary.get("fingerprint"), image.fingerprint)
    complete = not options.segment or files.is_segmented(image.folder)
    require(same or taken_over, f"{image.folder}: {_OTHER}")
    require(
        complete or taken_over,
        f"{image.folder}: this was finished without --segment. Pass --overwrite, or another --out.",
    )
    return summary["status"] if same and complete else None


def take_over(file: DataFile, options: Options, finished: dict[Path, str]) -> None:
    """Mark a file's folder as this run's, so that `--resume` goes on from any moment after this.

    A single image's earlier result stays whole until the new one is saved. Those of a series go now.
    """
    replacing = options.overwrite and file.folder.exists()
    if not (file.is_series or replacing):
        return
    files.make_folder(file.folder)
    if options.overwrite:
        for folder in {file.folder, *(image.folder for image in file.images)}:
            (folder / files.CHECKPOINT).unlink(missing_ok=True)
    folders.mark_unfinished(file.folder, file.fingerprint, file.frame_names if file.is_series else ())
    if file.is_series:
        begun = (i.folder for i in file.images if i.folder in finished or (i.folder / files.CHECKPOINT).exists())
        folders.clear(file.folder, keep={folder.name for folder in begun})
