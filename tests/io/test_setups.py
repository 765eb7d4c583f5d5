import numpy as np
import pytest

import cem_fenicsx as cem

DISC = '[units]\nlength = "cm"\n[body]\nshape = "disc"\nradius = 14\n[electrodes]\ncount = 16\n'
BOX = '[units]\nlength = "mm"\n[body]\nshape = "box"\nsize = [100, 200, 300]\n[electrodes]\nwidth = 5\n'


def setup_of(folder, text):
    # The name looks like an argument and a length, and must stay as it is.
    (folder / "mesh_size 5 m.toml").write_text(text)
    return cem.read_setup(folder / "mesh_size 5 m.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{DISC}width = 2\n[mesh]\nsize = 1e-5", r"\[mesh\] size = 1e-05 cm is below 0.00014 cm.*size, in cm\."),
        (f"{DISC}width = 2\n[mesh]\nconductivity_size = 1e-3", r".*larger \[mesh\] conductivity_size, in cm\."),
        (f"{DISC}width = 200", r"Electrode 1 is 200 cm wide.*Give \[electrodes\] width in cm\."),
        (f"{BOX}centres = [[0, 0, 0], [50, 0, 0]]", r"Electrode 1 .* x = ±50 mm, y = ±100 mm, z = ±150 mm\..*in mm\."),
    ],
)
def test_refusals_use_the_keys_and_the_unit_of_the_setup(tmp_path, text, message):
    with pytest.raises(cem.InputError, match=rf"mesh_size 5 m\.toml: {message}$"):
        setup_of(tmp_path, text).build_body()


@pytest.mark.parametrize(
    "nesting",
    [
        "a" + ".a" * 100_000 + " = 1",
        "[solver" + ".a" * 3000 + "]",
        "[solver]\nx = {a" + ".a" * 3000 + " = 1}",
        "[solver]\nx = " + "[" * 200 + "]" * 200,
        "[solver]\nx = " + "{a = " * 3000 + "1" + "}" * 3000,
    ],
    ids=["key", "table", "inline key", "list", "inline table"],
)
def test_deep_nesting_is_refused_in_one_line(tmp_path, nesting):
    with pytest.raises(cem.InputError, match=r"^.{0,300} nested more than 8 levels deep.{0,80}$"):
        setup_of(tmp_path, f"{DISC}width = 2\n{nesting}")


def test_a_whole_frame_is_read_without_the_neighbours(tmp_path):
    setup = setup_of(tmp_path, f'{DISC}width = 2\n[protocol]\npatterns = "adjacent"\nexclude_neighbours = 1')
    values = 1.5 + np.sin(np.arange(256)).reshape(16, 16)
    np.savetxt(tmp_path / "frame.txt", values.ravel())
    frames = cem.read_data(tmp_path / "frame.txt", setup).frames
    assert frames.shape == (1, 16, 11)
    assert frames[0, 0] == pytest.approx(values[0, 3:14])
