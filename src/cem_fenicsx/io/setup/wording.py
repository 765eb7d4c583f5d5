"""Words the refusals of the shapes and mesh readers, which speak of arguments in m, in a setup's keys and unit."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from cem_fenicsx.errors import InputError, SolverError
from cem_fenicsx.io.setup.tables import Tables

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
# One length or a point, followed by its unit.
_LENGTHS = re.compile(rf"(?<![\w.])({_NUMBER}|\((?:{_NUMBER}, )+{_NUMBER}\)) m\b")


def shown(key: str) -> str:
    """A key such as `mesh.size` as a setup file writes it."""
    return "[{}] {}".format(*key.split("."))


@contextmanager
def in_own_words(setup: Tables, keys: Mapping[str, str]) -> Iterator[None]:
    """Reword what the block raises. `keys` gives the setup's key for the name of each argument."""
    try:
        yield
    except (InputError, SolverError) as error:
        # The name of a file stays as it is.
        file = f"{setup.file(setup.body.mesh)}: " if setup.body.mesh else ""
        source = file if file and str(error).startswith(file) else f"{setup.source}: "
        raise type(error)(source + _reworded(str(error).removeprefix(source), setup, keys)) from None


def _reworded(message: str, setup: Tables, keys: Mapping[str, str]) -> str:
    # Only names with an underscore are sure not to be plain words.
    message = re.sub(r"(?<![\w/.])[a-z]+_[a-z]+\b", lambda m: shown(keys[m[0]]) if m[0] in keys else m[0], message)
    unit, metres = (setup.units.length or "m").strip().lower(), setup.units.factor("length")
    message = _LENGTHS.sub(lambda m: re.sub(_NUMBER, lambda n: f"{float(n[0]) / metres:g}", m[1]) + f" {unit}", message)
    return re.sub(r"\bin m\b", "in inches" if unit == "in" else f"in {unit}", message)
