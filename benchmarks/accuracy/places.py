"""The figures of docs/electrode-positions.md: images without a reference, with fitted and with fixed electrodes.

`act5_residual` shows why places are fitted, and the channels' gains and the water level are not. ACT5's electrodes are
80 mm wide and only 5 mm apart, so its data follow the width of each gap. With the contacts fitted, 1.6 % of the water's
data is unexplained. Gains or the box's sides leave over 1.2 %, and shifts of 0.7 mm rms leave 0.15 %.
"""

import time

import numpy as np
import scipy.io

import cem_fenicsx as cem
from accuracy import misplaced, tanks
from accuracy.ktc_targets import score
from accuracy.misplaced import AT_THE_WALL, DISCS, WATER
from cem_fenicsx.forward.moving import MovingModel, ShapeDerivative
from cem_fenicsx.forward.pairs import measure_pairs
from cem_fenicsx.instrument.calibration import fit_background
from cem_fenicsx.instrument.reciprocity import reciprocity_error

SEEDS = range(10, 11)


def _compared(work, target, model, cases, reference=None):
    """A row with the range of a figure, for cases that each hold a frame and the figure's function of the result."""
    parts, seconds = [], []
    for electrodes in ("auto", "fixed"):
        began, calibration = time.process_time(), cem.Calibration(electrodes=electrodes)
        results = [cem.reconstruct(model, frame, reference, calibration=calibration) for frame, _ in cases]
        seconds.append(time.process_time() - began)
        figures = np.array([figure(result) for result, (_, figure) in zip(results, cases, strict=True)], ndmin=2)
        figures = figures.reshape(len(cases), -1).T
        parts.append(
            f"{electrodes} " + ", ".join(" to ".join(f"{v:.3g}" for v in np.unique([min(f), max(f)])) for f in figures)
        )
    return work, f"{'; '.join(parts)}; {seconds[0] / seconds[1]:.2f} times the CPU time of fixed", target


def simulated(_):
    model = misplaced.model()

    def cases(discs, rms, seeds=SEEDS, **options):
        def case(seed):
            shifts = misplaced.random_shifts(rms, seed)

            def figure(result):
                points, values = tanks.nodal(result)
                error = misplaced.log_error(points, values, discs) if discs else 100 * np.abs(values / WATER - 1).max()
                return error, 1e3 * misplaced.shift_error(result, shifts)

            return misplaced.TrueTank(model.protocol, shifts, seed=seed, **options).measure(discs), figure

        return [case(seed) for seed in seeds]

    cem.reconstruct(model, cases(DISCS, 1.5e-3, [0])[0][0])
    shifts = "error of the shifts in mm"
    yield _compared(f"Water, 1.5 mm: worst error in %, {shifts}", "3 %", model, cases([], 1.5e-3))
    for rms, target in ((0, "no worse"), (1.5, "0.4"), (3, "")):
        yield _compared(f"Two discs, {rms} mm: error of log σ, {shifts}", target, model, cases(DISCS, 1e-3 * rms))
    yield _compared("Two discs, oval tank of 1.1 to 1", "", model, cases(DISCS, 0, SEEDS[:1], oval=0.1))
    yield _compared("An insulator at the wall, 0 mm", "no worse", model, cases(AT_THE_WALL, 0, SEEDS[:1]))


def kit4(data):
    tank = tanks.Instrument("kit4", data / "kit4", "datamat_1_0.mat")

    def case(name):
        def figure(result):
            return 100 * tanks.background_ripple(result, name), 1e3 * tanks.worst_distance(result, name)

        return tank.frames(f"datamat_{name}.mat"), figure

    cases = [case(name) for name in tanks.KIT4_OBJECTS]
    yield _compared("KIT4: the background's ripple in %, the objects' distance in mm", "3 %", tank.model, cases)


def ktc(data):
    tank = tanks.Instrument("ktc2023", data / "ktc2023", "ref.mat")

    def case(number):
        truth = scipy.io.loadmat(tank.folder / f"true{number}.mat")["truth"]
        return tank.frames(f"data{number}.mat"), lambda result: score(result.segmentation(), truth)

    yield _compared("KTC2023, the training targets at level 1: score", "", tank.model, [case(k) for k in (1, 2, 3, 4)])


def act5(data):
    tank = tanks.Instrument("act5", data / "act5", "ACT5_05282021_100_saline_opt_gr.mat")

    def figure(result):
        points, values = tanks.nodal(result)
        contrast = 1 - 2 / (1 + values / result.background)
        centre = points[contrast > contrast.max() / 2].mean(axis=0)
        far = np.linalg.norm(points - tanks.ACT5_SPHERE, axis=1) > 0.05
        return 1e3 * np.linalg.norm(centre - tanks.ACT5_SPHERE), np.abs(contrast[far]).max()

    cases = [(tank.frames("ACT5_05282021_100_1targ_opt_gr.mat"), figure)]
    yield _compared("ACT5: the sphere's distance in mm, the greatest contrast elsewhere", "20 mm", tank.model, cases)


def act5_residual(data):
    """What each kind of error explains of the water's residual, in one least-squares step from the homogeneous fit."""
    tank = tanks.Instrument("act5", data / "act5", "ACT5_05282021_100_saline_opt_gr.mat")
    model, water = MovingModel(tank.model), tank.reference.mean(axis=0)
    fit, patterns, points = fit_background(tank.model, water), model.protocol.patterns, model.body.mesh.geometry.x
    solution = model.solution(model.nodal_values(fit.conductivity), fit.contact_impedance)
    motions = 1e-3 * np.array([model.protocol.measure(change) for change in model.transfer_by_motion(solution)])
    grows = model.motions.grows
    gains = np.array([fit.data * one + (patterns * one) @ solution.transfer for one in np.eye(len(solution.transfer))])
    kinds = {
        "contacts alone": motions[:0],
        "the channels' gains": 0.01 * (gains - gains.mean(axis=2, keepdims=True)),
        "the box's sides and the water level": 0.01
        * ShapeDerivative(model, points * np.eye(3)[:, None]).data(solution),
        "one size for all electrodes": motions[grows].sum(axis=0, keepdims=True),
        "each electrode's size": motions[grows],
        "each electrode's place": motions[~grows],
        "places and sizes": motions,
    }
    by_contacts = np.moveaxis(measure_pairs(model.protocol, model.contact_derivative(solution).T), 2, 0)
    residual, always = (water - fit.data).ravel(), [fit.data[None], by_contacts]
    yield "ACT5's water, homogeneous fit", f"{100 * fit.residual:.2f} %", ""
    for name, changes in kinds.items():
        rows = np.vstack([changes, *always]).reshape(-1, residual.size)
        normal = rows @ rows.T + 1e-6 * np.mean(water**2) * np.eye(len(rows))
        left = np.linalg.norm(residual - np.linalg.solve(normal, rows @ residual) @ rows) / np.linalg.norm(water)
        yield f"ACT5's water, {name}", f"{100 * left:.2f} %", ""
    moved = fit.with_motion(model)
    shifts = 1e3 * np.linalg.norm(model.shifts, axis=1)
    found = (
        f"{100 * moved.residual:.2f} %; shifts of {np.sqrt(np.mean(shifts**2)):.1f} mm rms, at most {shifts.max():.1f}"
    )
    yield "ACT5's water, with the mesh moved", found, f"{100 * reciprocity_error(model.protocol, water):.2f} %"


def images(data):
    for rows in (simulated, kit4, ktc, act5, act5_residual):
        yield from rows(data)
