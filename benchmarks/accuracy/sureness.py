"""How often the stated ranges hold the truth, on seeded scenes from an independent solver."""

from collections import defaultdict

import numpy as np

import cem_fenicsx as cem
from accuracy.conforming import Inclusion, Tank, ellipse

RADIUS, PROTOCOL = 0.1, cem.named_protocol(["adjacent", "opposite"], 16)
TANK = Tank(RADIUS, 22.5 * np.arange(16), 0.015, 1e-3, cells=45)
RATIOS = (0.85, 1.15, 0.67, 1.5, 0.3, 3.0, 0.1, 1e-3, 1e3)
PLAIN = ("disc", "ellipse", "two apart", "polygon", "three apart", "beside the wall")
ODD = ("ring", "C", "close pair", "bar", "cross", "U")
# The method was developed on these kinds, with seeds from 1000. Only its allowance for notches has seen the others.
SEEN = (*PLAIN[:3], *ODD[:3])


def arc(centre, radius, width, turn, ratio, angle=0.0):
    """A part of a ring, whose opening faces `angle`."""
    turns = np.exp(1j * (angle + np.pi + turn * np.linspace(-0.5, 0.5, 48)))
    return Inclusion(centre + np.append((radius + width / 2) * turns, (radius - width / 2) * turns[::-1]), ratio)


def _apart(random, count, ratio):
    while True:
        radii, centres = random.uniform(0.013, 0.024, count), _place(random, 0.063, count)
        gaps = np.abs(centres - centres[:, None]) - radii - radii[:, None] + np.eye(count)
        if gaps.min() > 0.02:
            return list(map(ellipse, centres, radii, [ratio, *random.choice(RATIOS[2:], count - 1)]))


def _place(random, within, count=None):
    return within * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))


def scene(kind, seed):
    """The objects of a scene, and its data and reference with a noise of 0.1 to 1 % of each value."""
    random = np.random.default_rng([seed, (*PLAIN, *ODD).index(kind)])
    ratio, angle, noise = RATIOS[seed % len(RATIOS)], random.uniform(0, 2 * np.pi), 10 ** random.uniform(-3, -2)
    small, large, turn = random.uniform(0.016, 0.032), random.uniform(0.035, 0.05), np.exp(1j * angle)
    place, middle = _place(random, 0.088 - 1.4 * small), _place(random, 0.078 - 1.25 * large)

    def letter(corners):
        return [Inclusion(middle + large * turn * (np.array(corners) @ [1, 1j]), ratio)]

    arm = [(1, -0.3), (1, 0.3), (0.3, 0.3)]
    sides, thick = random.integers(3, 6), random.uniform(0.3, 0.5)
    objects = {
        "disc": lambda: [ellipse(place, small, ratio)],
        "ellipse": lambda: [ellipse(place, small, ratio, random.uniform(1.2, 2), angle)],
        "two apart": lambda: _apart(random, 2, ratio),
        "polygon": lambda: [Inclusion(place + 1.3 * small * turn * 1j ** (4 * np.arange(sides) / sides), ratio)],
        "three apart": lambda: _apart(random, 3, ratio),
        "beside the wall": lambda: [ellipse((0.094 - small) * turn, small, ratio)],
        "ring": lambda: [arc(middle, large, thick * large, 2 * np.pi, ratio)],
        "C": lambda: [arc(middle, large, thick * large, random.uniform(3.5, 5.2), ratio, angle)],
        "close pair": lambda: [ellipse(middle + s * 0.55 * large * turn, 0.42 * large, ratio) for s in (-1, 1)],
        "bar": lambda: letter([(x, y * thick / 2) for x, y in [(-1, -1), (1, -1), (1, 1), (-1, 1)]]),
        "cross": lambda: letter([(z.real, z.imag) for k in range(4) for z in 1j**k * (np.array(arm) @ [1, 1j])]),
        "U": lambda: letter(0.9 * np.array([*zip([-1, 1, 1, 0.5, 0.5, -0.5, -0.5, -1], _U, strict=True)])),
    }[kind]()
    return objects, [frame * random.normal(1, noise, frame.shape) for frame in TANK.frames(PROTOCOL, objects)]


_U = -1, -1, 1, 1, -0.5, -0.5, 1, 1


def size_and_centre(inclusion):
    """By the shoelace formula."""
    first, second = inclusion.corners, np.roll(inclusion.corners, -1)
    areas = (first.conj() * second).imag / 2
    return abs(areas.sum()), areas @ (first + second) / 3 / areas.sum()


def holds(ends, value):
    return (ends[0] or 0) <= value <= (ends[1] or np.inf)


def judged(objects, result):
    """Lists of figures for one scene. A true object belongs to the nearest entry of its kind that reaches it."""
    figures, groups = defaultdict(list), defaultdict(list)
    for inclusion in objects:
        size, centre = size_and_centre(inclusion)
        gaps = {
            index: abs(complex(*entry["centre"]) - centre) / (np.sqrt(size) + np.sqrt(entry["size"]))
            for index, entry in enumerate(result.objects)
            if (entry["kind"] == "conductive") == (inclusion.ratio > 1)
        }
        figures["missed"].append(min(gaps.values(), default=1) > 0.6)
        if not figures["missed"][-1]:
            groups[min(gaps, key=gaps.get)].append((size, inclusion.ratio))
    for index, group in groups.items():
        entry, size = result.objects[index], sum(size for size, _ in group)
        (low, high), values = entry["size_range"], entry["conductivity_range"]
        figures["size"].append(holds((low, high), size))
        figures["value"].append(all(holds(values, ratio) for _, ratio in group))
        figures["size width"].append((high or np.inf) / low if low else np.inf)
        if 0.2 < group[0][1] < 5:
            figures["value width"].append((values[1] or np.inf) / values[0] if values[0] else np.inf)
    figures["invented"].append(len(result.objects) - len(groups))
    figures["doubted"].append(bool(result.alternatives or result.warnings))
    figures["silent"].append(not (figures["doubted"][0] or all(figures["size"] + figures["value"])))
    return figures


def model():
    return cem.ForwardModel(cem.disc(RADIUS, electrodes=16, electrode_width=0.015), PROTOCOL)


def row(scenes):
    """The figures of some `judged` scenes in words."""
    pooled = defaultdict(list)
    for figures in scenes:
        for name, values in figures.items():
            pooled[name] += values
    return (
        f"sizes hold {100 * np.mean(pooled['size']):.0f} % and values {100 * np.mean(pooled['value']):.0f} %; "
        f"median factors {np.median(pooled['size width']):.2f} and {np.median(pooled['value width']):.2f}; "
        f"{sum(pooled['missed'])} of {len(pooled['missed'])} objects missed, {sum(pooled['invented'])} invented; "
        f"{sum(pooled['doubted'])} of {len(scenes)} scenes doubted, {sum(pooled['silent'])} wrong without a doubt"
    )


def ranges(_, seeds=range(18)):
    tank, found = model(), {}
    for kind in (*PLAIN, *ODD):
        scenes = (scene(kind, seed) for seed in seeds)
        found[kind] = [judged(objects, cem.reconstruct(tank, *frames)) for objects, frames in scenes]
        yield f"Ranges, {kind}", row(found[kind]), ""
    for name, kinds, target in (
        ("plain kinds", PLAIN, "95 %; at most one in ten doubted"),
        ("odd kinds", ODD, "95 %"),
        ("kinds unseen in development", [kind for kind in found if kind not in SEEN], "95 %"),
        ("all kinds", found, "95 %"),
    ):
        yield f"Ranges, {name}", row([figures for kind in kinds for figures in found[kind]]), target
