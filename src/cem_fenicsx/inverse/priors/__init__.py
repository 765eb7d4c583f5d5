"""Priors: each turns a mesh, a background and a sensitivity into terms of the objective."""

from cem_fenicsx.inverse.priors.base import Context, NoPrior, Prior, Regulariser
from cem_fenicsx.inverse.priors.denoiser import Denoiser
from cem_fenicsx.inverse.priors.few_objects import Auto, FewObjects
from cem_fenicsx.inverse.priors.smoothness import Gaussian, Matern
from cem_fenicsx.inverse.priors.total_variation import SmoothedTotalVariation, TotalGeneralisedVariation, TotalVariation

__all__ = [
    "Auto",
    "Context",
    "Denoiser",
    "FewObjects",
    "Gaussian",
    "Matern",
    "NoPrior",
    "Prior",
    "Regulariser",
    "SmoothedTotalVariation",
    "TotalGeneralisedVariation",
    "TotalVariation",
]
