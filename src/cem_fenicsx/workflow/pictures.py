"""The pictures of a result. Serial."""

from pathlib import Path

import numpy as np

from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.viz.curves import plot_fit
from cem_fenicsx.viz.fields import plot_field

_UNCERTAINTY = "Standard deviation (% of max(σ, background))"


def draw_conductivity(stored: files.Stored, background: float, path: str | Path | None, title: str | None) -> None:
    """Into a PNG file, or onto the screen."""
    values = stored.fields["conductivity"]
    plot_field(stored.mesh, values, electrodes=stored.electrodes, background=background, title=title, path=path)


def draw_all(stored: files.Stored, background: float, data_unit: str, folder: Path) -> None:
    """The conductivity, its uncertainty and the fit, each into its file."""
    title = folder.absolute().name
    with atomic_path(folder / files.PICTURE) as path:
        draw_conductivity(stored, background, path, title)
    if "standard_deviation" in stored.fields:
        share = 100 * stored.fields["standard_deviation"] / np.maximum(stored.fields["conductivity"], background)
        limits = 0.0, float(np.clip(share.max(), 1e-6, 100))
        with atomic_path(folder / files.UNCERTAINTY_PICTURE) as path:
            plot_field(
                stored.mesh,
                share,
                electrodes=stored.electrodes,
                label=_UNCERTAINTY,
                limits=limits,
                title=title,
                path=path,
            )
    with atomic_path(folder / files.FIT_PICTURE) as path:
        plot_fit(stored.data, stored.fit, unit=data_unit, path=path, title=title)
