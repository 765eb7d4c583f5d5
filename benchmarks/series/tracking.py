"""The tracker's speed, its error beside that of linear images, its void fractions and its drift."""

import time

import numpy as np
import psutil
from scipy.interpolate import LinearNDInterpolator
from scipy.io import loadmat

import cem_fenicsx as cem
from changes.recordings import RODS
from series.scenes import GAS, WATER, annular, bubbly, pipe, rod, simulate, stratified, touches

_FINE = 0.002
_AXIS = np.linspace(-0.1, 0.1, 129)
_GRID = np.stack(np.meshgrid(_AXIS, _AXIS), axis=-1).reshape(-1, 2)
_GRID = _GRID[np.hypot(*_GRID.T) < 0.098]


def _milliseconds(work, frames):
    times = []
    for frame in frames:
        began = time.process_time()
        work(frame)
        times.append(1e3 * (time.process_time() - began))
    return np.array(times)


def speed(_):
    for count, scene, target in ((16, rod, "100 times; 1 ms"), (16, touches, "100 times; 1 ms"), (32, rod, "10 ms")):
        frames, water = simulate(pipe(count, _FINE), scene, range(60))
        times = _milliseconds(cem.Tracker(pipe(count), water), [*frames] * 3)
        whole = _milliseconds(cem.Reconstructor(pipe(count), water, prior=cem.FewObjects()), frames[5::12])
        figure = f"{times.mean():.2f} ms (median {np.median(times):.2f}), {np.median(whole) / times.mean():.0f} times"
        yield f"A tracked frame, {scene.__name__}, {count} electrodes", f"{figure} faster than FewObjects", target


def _contrasts(points, images):
    ratios = LinearNDInterpolator(points[:, :2], np.transpose(images))(_GRID).T / WATER
    return np.nan_to_num((ratios - 1) / (ratios + 1))


def _one_step_images(model, frames, water):
    """Changes of log σ by `LinearDifference`, and by Tikhonov's and NOSER's steps over eight decades of the weight."""
    yield np.log(cem.LinearDifference(model, water)(frames) / WATER)
    sizes = np.hypot(water, np.median(np.abs(water)) / 2).ravel()
    jacobian = WATER * model.jacobian(WATER).getDenseArray().copy() / sizes[:, None]
    changes = (frames - water).reshape(len(frames), -1) / sizes
    for exponent in (0, 0.5, 1):
        spread = jacobian / np.sum(jacobian**2, axis=0) ** exponent
        values, axes = np.linalg.eigh(spread @ jacobian.T)
        for weight in values[-1] * np.logspace(-8, 0, 17):
            yield (changes @ axes / (values + weight)) @ (axes.T @ spread)


def errors(_):
    """The linear image's prior and weight are chosen with the truth in view."""
    model = pipe()
    for scene in (rod, touches):
        frames, water = simulate(pipe(16, _FINE), scene, range(60))
        truth = np.array([1 - 2 / (1 + scene(_GRID, k)) for k in range(60)])
        tracker = cem.Tracker(model, water)
        tracked = _contrasts(tracker.points, [tracker(frame) for frame in frames])
        plain = bent = np.inf
        for images in _one_step_images(model, frames, water):
            logs = np.arctanh(_contrasts(model.points, WATER * np.exp(images.clip(-9, 9))))
            plain = min(plain, np.linalg.norm(1 - 2 / (1 + np.maximum(1 + 2 * logs, 0)) - truth))
            bent = min(bent, *(np.linalg.norm(np.tanh(gain * logs) - truth) for gain in (0.7, 1.0, 1.4, 2.0)))
        own, plain, bent = np.array([np.linalg.norm(tracked - truth), plain, bent]) / np.linalg.norm(truth)
        figure = f"{own:.3f}; best linear {plain:.3f}, or {bent:.3f} as log σ with the best gain"
        yield f"Error of the contrast, {scene.__name__}", figure, "0.8 of the linear"


def voids(_):
    for scene in (bubbly, annular, stratified):
        frames, water = simulate(pipe(16, 0.0012), scene, range(20))
        tracker, reconstructor = cem.Tracker(pipe(), water), cem.Reconstructor(pipe(), water)
        misses = {"Tracker": [], "reconstruct": []}
        points = 0.1 * np.random.default_rng(0).uniform(-1, 1, (200_000, 2))
        for k, frame in enumerate(frames):
            tracker(frame)
            true = np.mean(scene(points[np.hypot(*points.T) < 0.1], k) == GAS)
            misses["Tracker"].append(tracker.figures["void_fraction"] - true)
            if k % 6 == 1:
                misses["reconstruct"].append(reconstructor(frame).summary["void_fraction"] - true)
        for name, each in misses.items():
            yield f"Void fraction, {scene.__name__}, {name}", f"off by {min(each):+.3f} to {max(each):+.3f}", "0.025"


def drift(_):
    """The rod circles 1667 times, with new noise in every frame."""
    frames, water = simulate(pipe(16, _FINE), rod, range(60), noise=0.0)
    tracker, random, found = cem.Tracker(pipe(), water), np.random.default_rng(1), []
    truth = np.array([1 - 2 / (1 + rod(_GRID, k)) for k in range(60)])
    for turn in range(1667):
        images = [tracker(frame) for frame in frames * random.normal(1, 1e-3, frames.shape)]
        if turn in (1, 1666):
            error = np.linalg.norm(_contrasts(tracker.points, images) - truth) / np.linalg.norm(truth)
            found.append(f"error {error:.3f}, background {tracker.figures['background'] / WATER:.4f}")
            found[-1] += f", {psutil.Process().memory_info().rss / 2**20:.0f} MiB"
    yield "The second turn, and that at frame 100,000", "; ".join(found), "the same"


def rod_errors(data, name):
    """A real rod's greatest distance in radii from the stated places, its least σ/σ₀, and the frames' statuses."""
    (file, *variables), places = RODS[name]
    frames, reference = (loadmat(data / file)[variable].T for variable in variables)
    body = cem.disc(1.0, electrodes=16, electrode_width=0.1, first_angle=90, clockwise=True, mesh_size=0.08)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 16))
    # The files have arbitrary gains and signs, and nothing of use at the driven electrodes.
    driven = np.abs(model.protocol.patterns) @ np.abs(model.protocol.measurements).T > 0
    frames, reference = (np.where(driven, np.nan, -np.abs(v.real).reshape(-1, 16, 16)) for v in (frames, reference))
    tracker, misses, depths, statuses = cem.Tracker(model, reference, gains=True), [], [], []
    for k, frame in enumerate(frames, 1):
        contrast = _contrasts(0.1 * tracker.points, [WATER * tracker(frame) / tracker.figures["background"]])[0]
        statuses.append(tracker.status)
        depths.append(2 / (1 - contrast.min()) - 1)
        if k in places:
            misses.append(np.linalg.norm(10 * _GRID[contrast < contrast.min() / 2].mean(axis=0) - places[k]))
    return max(misses), float(np.median(depths)), statuses


def rods(data):
    for name in RODS:
        miss, depth, statuses = rod_errors(data, name)
        sound = f"{statuses.count('converged')} of {len(statuses)} frames converged"
        yield f"Tracked rod, {name}", f"within {miss:.3f} radii, {depth:.2f} times the water, {sound}", "0.1"
