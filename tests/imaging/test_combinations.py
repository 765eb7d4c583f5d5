"""Every pair of options works together, or is refused: on one disc, simulated on a mesh that follows its edge."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scenes import nodes
from scipy.ndimage import median_filter

import cem_fenicsx as cem
from accuracy.conforming import Tank, ellipse

PROTOCOL = cem.named_protocol("adjacent", 12)
CENTRE, RADIUS, CONTRAST, FOAM, SHIFT = 0.03 - 0.02j, 0.03, 0.3, 0.35, 0.005
OPTIONS = {
    "prior": [cem.Auto, cem.TotalVariation, cem.SmoothedTotalVariation],
    "outlines": [True, False],
    "bounds": [False, True],
    "correction": ["difference", "ratio"],
    "solver": [cem.RIPGN, cem.Newton],
    "dense": [True, False],
    "complex": [False, True],
    "uneven": [False, True],
    "shifted": [False, True],
}


def left_out(case):
    """Newton's method refuses kinks, and has a test of its own without the dense Jacobian."""
    return case["solver"] is cem.Newton and (case["prior"] is not cem.SmoothedTotalVariation or not case["dense"])


def seconds(case):
    """About the time of a case. Without the dense Jacobian each product is a solve, also for an uneven reference."""
    return 1 if case["dense"] else 12 if case["uneven"] else 4


def covering():
    """Few and quick cases that hold every pair of options which some case that is not left out holds."""
    random = np.random.default_rng(0)
    drawn = [{name: values[random.integers(len(values))] for name, values in OPTIONS.items()} for _ in range(3000)]
    pairs = [(set(combinations(case.items(), 2)), case) for case in drawn if not left_out(case)]
    left = set().union(*(own for own, _ in pairs))
    while left:
        own, case = max(pairs, key=lambda entry: len(entry[0] & left) / seconds(entry[1]))
        left -= own
        yield case


@cache
def model():
    sizes = {"mesh_size": 0.012, "edge_size": 0.004, "conductivity_size": 0.009}
    return cem.ForwardModel(cem.disc(0.1, electrodes=12, electrode_width=0.025, **sizes), PROTOCOL)


@cache
def frames(*, is_complex=False, uneven=False, shifted=False):
    def water(z):
        return np.where(uneven & (np.abs(z) > 0.07) & (z.real < 0), FOAM, 1.0) + (0j if is_complex else 0)

    angles = 30 * np.arange(12) + shifted * np.degrees(SHIFT / 0.1) * np.cos(np.pi * np.arange(12))
    disc = ellipse(CENTRE, RADIUS, CONTRAST + 0.15j if is_complex else CONTRAST)
    tank, random = Tank(0.1, angles, 0.025, 1e-3, cells=30), np.random.default_rng(0)
    clean = (next(tank.frames(PROTOCOL, objects, water)) for objects in ([disc], []))
    return [f * (1 + 1e-3 * random.normal(size=(*f.shape, 2)) @ ([1, 1j] if is_complex else [1, 0])) for f in clean]


def label(case):
    words = (getattr(value, "__name__", name if value is True else value) for name, value in case.items() if value)
    return "-".join(words)


def median(**settings):
    return cem.Denoiser(lambda pixels: median_filter(pixels, 3), pixels=32, **settings)


def beside_dear_priors():
    """Each other option beside a prior with fields of its own, and beside one with a solver of its own."""
    for prior in (cem.TotalGeneralisedVariation, median):
        usual = {name: values[0] for name, values in OPTIONS.items()} | {"prior": prior}
        yield usual | {"bounds": True, "uneven": True, "correction": "ratio"}
        yield usual | {"outlines": False, "complex": True, "shifted": True}


@pytest.mark.long
@pytest.mark.parametrize("case", [*covering(), *beside_dear_priors()], ids=label)
def test_each_option_keeps_its_effect_beside_every_other(case):
    bounds = {"lower": 0.05, "upper": 20.0} if case["bounds"] else {}
    # An uneven wall and shifts mimic each other. So beside one the electrodes are in place, but are fitted on request.
    electrodes = "fitted" if case["uneven"] and case["shifted"] else "auto"
    result = cem.reconstruct(
        model(),
        *frames(is_complex=case["complex"], uneven=case["uneven"], shifted=case["shifted"] and not case["uneven"]),
        prior=case["prior"](outlines=case["outlines"], **bounds),
        solver=case["solver"](),
        calibration=cem.Calibration(correction=case["correction"], electrodes=electrodes),
        dense_jacobian=case["dense"],
    )
    (points, values), summary = nodes(result), result.summary
    found = max(result.objects, key=lambda entry: entry["size"])
    assert result.converged and summary["settings"]["dense_jacobian"] == case["dense"]
    assert found["kind"] == "resistive" and complex(*found["centre"]) == pytest.approx(CENTRE, abs=0.008)
    assert (summary["prior"].get("kind") == "objects") == case["outlines"]
    if case["outlines"]:
        assert len(result.objects) == 1
        assert [found["size"], found["conductivity"]] == pytest.approx([np.pi * RADIUS**2, CONTRAST], rel=0.3)
    if case["complex"]:
        inside = np.abs(model().conductivity_space.tabulate_dof_coordinates() @ [1, 1j, 0] - CENTRE) < RADIUS / 2
        assert result.susceptivity.x.array[inside].mean() == pytest.approx(0.15, abs=0.06)
    assert np.median(values[points[:, 0] < -0.08]) == pytest.approx(FOAM if case["uneven"] else 1.0, rel=0.4)
    if not case["uneven"]:
        shifts = np.linalg.norm(summary["electrode_shifts"], axis=1)
        assert shifts.mean() == pytest.approx(SHIFT * case["shifted"], abs=0.001)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": cem.Newton()}, "smooth prior"),
        ({"solver": cem.NLPDPS()}, "convex prior"),
        ({"dense_jacobian": False, "uncertainty": True}, "dense Jacobian"),
    ],
)
def test_combinations_without_a_meaning_are_refused(settings, message):
    with pytest.raises(cem.InputError, match=message):
        cem.reconstruct(model(), *frames(), **settings)


def test_newtons_method_finds_the_same_image_without_the_dense_jacobian():
    settings = {"prior": cem.Matern(), "solver": cem.Newton(), "calibration": cem.Calibration(electrodes="fixed")}
    dense, free = (cem.reconstruct(model(), *frames(), dense_jacobian=kept, **settings) for kept in (True, False))
    assert free.converged and nodes(free)[1] == pytest.approx(nodes(dense)[1], rel=0.01)


def test_a_setting_with_nothing_to_act_on_is_named():
    calibration = cem.Calibration(correction="ratio", phase="body", electrodes="fixed")
    warnings = cem.reconstruct(model(), frames()[0], prior=cem.Matern(), calibration=calibration).warnings
    assert [warning.split()[2] for warning in warnings] == ["correction", "phase"]


def test_a_slightly_other_prior_keeps_the_uneven_background():
    usual, other = (cem.reconstruct(model(), *frames(uneven=True), prior=cem.Auto(sparsity=s)) for s in (1, 1.000001))
    assert nodes(other)[1] == pytest.approx(nodes(usual)[1], rel=1e-3)


def test_status_and_objective_are_those_of_the_outlines():
    whole = cem.reconstruct(model(), *frames())
    assert whole.converged and whole.objective != whole.summary["pixels"]["objective"]
    # So loose a rule lets the pixels converge within the limit, which then cuts the outlines short.
    cut = cem.reconstruct(
        model(),
        *frames(),
        prior=cem.Auto(reweight=False),
        solver=cem.RIPGN(stopping=cem.Stopping(absolute=1e9, iterations=1)),
    )
    assert cut.summary["pixels"]["status"] == "converged" and "iteration limit" in cut.status


def test_the_susceptivity_is_under_the_prior_that_was_given():
    unknowns = []

    class Noted(cem.Matern):
        def regularisers(self, context):
            unknowns.append(context.sensitivity)
            return super().regularisers(context)

    cem.reconstruct(model(), *frames(is_complex=True), prior=Noted(), solver=cem.Newton())
    assert len(unknowns) == 3, "once for the real image, and then for each part"
