"""Real chests and rods, against what their authors' descriptions and plain one-step images show."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.io import loadmat

import cem_fenicsx as cem
from cem_fenicsx.io.data.streaming import open_stream
from cem_fenicsx.workflow.monitor.follow import follow
from cem_fenicsx.workflow.monitor.from_files import imaging_of

# The file, its variable and frame rate; then the breaths a minute and the share of electrode 5's side, where known.
CHESTS = {
    "neonate": ("goe_mf2/P04P-1016.get", None, None, 38, 0.26),
    "adult, quiet": ("goe_mf2/vivo150905_t1_001.get", None, None, 19, 0.66),
    "adult, deep": ("goe_mf2/vivo150905_t1_002.get", None, None, 4.3, 0.49),
    "adult, zigzag belt": ("goe_mf2/vivo150905_t2_001.get", None, None, 18, None),
    "pig, steps of pressure": ("goe_mf2/p1130107.get", None, None, 42, 0.48),
    "pig, healthy": ("goe_mf2/CHB_pig06-ref.get", None, 44, 14.6, None),
    "pig, oscillated": ("goe_mf2/CHB_pig06-55.get", None, 44, 618, None),
    "pig 1, before": ("sheffield/1-control.RAW", None, None, 14.5, 0.49),
    "pig 1, injured": ("sheffield/1-injury.RAW", None, None, 14.5, 0.33),
    "pig 3, before": ("sheffield/3-control.RAW", None, None, 13.1, 0.51),
    "pig 3, injured": ("sheffield/3-injury.RAW", None, None, 13.1, 0.34),
    "adult, 32 electrodes": ("swisstom/landquart_data_2014.mat", None, None, 9.3, None),
    "adult, one breath": ("montreal/montreal_data_1995.mat", "zc_resp", 7, None, None),
}
# The file, its frames and their reference; then the rod's place in radii in some frames, from 1.
RODS = {
    "Montreal": (
        ("montreal/montreal_data_1995.mat", "zc_demo3", "zc_h_demo3"),
        {1: (0.39, 0.51), 25: (0.57, -0.25), 49: (-0.22, -0.56), 73: (-0.58, 0.17), 97: (0.02, 0.62)},
    ),
    "IIRC": (
        ("iirc/iirc_data_2006.mat", "v_rotate", "v_reference"),
        {1: (0.20, 0.43), 11: (0.39, -0.27), 21: (-0.37, -0.23), 31: (-0.18, 0.40)},
    ),
}
_imagings = {}


@cache
def _body(name):
    return cem.read_setup(name).build_body()


def chest_imaging(name, protocol):
    """The linear model of a built-in chest, which is made once for each protocol."""
    key = name, protocol.patterns.tobytes(), protocol.measurements.tobytes()
    if key not in _imagings:
        _imagings[key] = imaging_of(cem.read_setup(name), _body(name), protocol)
    return _imagings[key]


def chest(data, file, variable=None, frame_rate=None):
    """What the command finds in a file, without writing it."""
    setup = cem.read_setup("chest-32" if "swisstom" in file else "chest-16")
    series = open_stream(
        data / file, replace(setup, data=replace(setup.data, variable=variable, frame_rate=frame_rate))
    )
    return follow(chest_imaging(setup.source, series.protocol), series, None)


def chests(data):
    for name, (file, variable, frame_rate, rate, share) in CHESTS.items():
        changes = chest(data, file, variable, frame_rate)
        regions = changes.summary["regions"]
        yield (
            name,
            f"{changes.breaths_per_minute:.1f} a minute, left {regions['shares']['left']:.2f}, front "
            f"{regions['shares']['front']:.2f}, wrong sign {regions['wrong_sign_share']:.2f}, {changes.status}, "
            f"electrodes left out {changes.summary['left_out']['electrodes']}",
            f"{rate or '?'} a minute, left {share or '?'}, wrong sign under 0.2",
        )


def place_of_rod(image):
    """The centre, in radii, of the part of a round image that falls by more than half of the greatest fall."""
    steps = (np.arange(64) + 0.5) / 32 - 1
    rows, columns = np.nonzero(image < np.nanmin(image) / 2)
    return np.array([steps[columns].mean(), -steps[rows].mean()])


@cache
def _tank():
    body = cem.disc(1.0, electrodes=16, electrode_width=0.1, first_angle=90, clockwise=True, mesh_size=0.08)
    return cem.ForwardModel(body, cem.named_protocol("adjacent", 16))


def rod_errors(data, name, *, referred):
    """The changes of a circling rod, and its greatest distance in radii from the stated places."""
    (file, *variables), places = RODS[name]
    frames, reference = (loadmat(data / file)[variable].T for variable in variables)
    changes = cem.monitor(_tank(), frames, reference if referred else None, frame_rate=7)
    return changes, max(np.linalg.norm(place_of_rod(changes.change[k - 1]) - place) for k, place in places.items())


def rods(data):
    for name in RODS:
        for referred in (True, False):
            changes, error = rod_errors(data, name, referred=referred)
            work = f"{name} rod, {'with' if referred else 'without'} its reference"
            yield work, f"within {error:.3f} radii, {changes.summary['breaths']} breaths", "0.1, none"
