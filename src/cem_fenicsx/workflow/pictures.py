"""The pictures of a result. Serial."""

from pathlib import Path

import numpy as np

from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.viz.curves import plot_fit
from cem_fenicsx.viz.fields import FieldView

_UNCERTAINTY = "Standard deviation (% of max(σ, background))"


def draw_conductivity(stored: files.Stored, background: float, path: str | Path | None, title: str | None) -> None:
    """Draw the conductivity into a PNG file or, without a path, onto the screen."""
    FieldView(stored.mesh, stored.electrodes, background).plot(stored.fields["conductivity"], path, title)


def draw_all(stored: files.Stored, background: float, data_unit: str, folder: Path) -> None:
    """Draw the conductivity, its uncertainty and the fit, each into its file."""
    title = folder.absolute().name
    with atomic_path(folder / files.PICTURE) as path:
        draw_conductivity(stored, background, path, title)
    if "standard_deviation" in stored.fields:
        share = 100 * stored.fields["standard_deviation"] / np.maximum(stored.fields["conductivity"], background)
        limits = 0.0, float(np.clip(share.max(), 1e-6, 100))
        with atomic_path(folder / files.UNCERTAINTY_PICTURE) as path:
            FieldView(stored.mesh, stored.electrodes, label=_UNCERTAINTY, limits=limits).plot(share, path, title)
    with atomic_path(folder / files.FIT_PICTURE) as path:
        plot_fit(stored.data, stored.fit, unit=data_unit, path=path, title=title)
