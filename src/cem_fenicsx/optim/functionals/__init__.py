"""Convex functionals with cheap proximal maps, one a module."""

from cem_fenicsx.optim.functionals.absolute_distance import AbsoluteDistance
from cem_fenicsx.optim.functionals.barrier import Barrier
from cem_fenicsx.optim.functionals.base import Functional
from cem_fenicsx.optim.functionals.box import Box
from cem_fenicsx.optim.functionals.group_norm import GroupNorm
from cem_fenicsx.optim.functionals.squared_distance import SquaredDistance
from cem_fenicsx.optim.functionals.tilted import Tilted

__all__ = ["AbsoluteDistance", "Barrier", "Box", "Functional", "GroupNorm", "SquaredDistance", "Tilted"]
