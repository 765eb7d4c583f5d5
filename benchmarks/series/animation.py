"""Draws docs/figures/live.gif, the window of `live`. Run `python -m series.animation` in benchmarks/."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from scipy.interpolate import LinearNDInterpolator

import cem_fenicsx as cem
from cem_fenicsx.viz.curves import SeriesFigure
from series.scenes import WATER, pipe, rod, simulate


def main():
    frames, water = simulate(pipe(16, 0.002), rod, range(60))
    tracker, axis, pictures = cem.Tracker(pipe(), water), np.linspace(-0.1, 0.1, 128), []
    names = ["frame", "background", "mean_conductivity", "void_fraction", "mixing_index"]
    shown = SeriesFigure(names, "S/m", np.array([[-0.1, -0.1], [0.1, 0.1]]), WATER, timed=False)
    shown.figure.set_dpi(64)
    canvas = FigureCanvasAgg(shown.figure)
    for number, frame in enumerate(frames, 1):
        pixels = LinearNDInterpolator(tracker.points, tracker(frame))(*np.meshgrid(axis, axis[::-1]))
        shown.add(tracker.figures | {"frame": number})
        shown.show(pixels, f"Frame {number}")
        canvas.draw()
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    palette = pictures[30].quantize(128, Image.Quantize.MAXCOVERAGE)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(
        Path(__file__).parents[2] / "docs/figures/live.gif", save_all=True, append_images=rest, duration=90, loop=0
    )


if __name__ == "__main__":
    main()
