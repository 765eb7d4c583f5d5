"""The unknowns that are fitted beside the image. A new kind is a module here, and an entry in `KINDS`."""

from cem_fenicsx.imaging.side_unknowns.background import Background
from cem_fenicsx.imaging.side_unknowns.base import SideUnknown
from cem_fenicsx.imaging.side_unknowns.contacts import ContactImpedances

# Checkpoints store the unknowns in this order, so a new kind goes last. `placing` may add the places after them.
KINDS: tuple[type[SideUnknown], ...] = (Background, ContactImpedances)
