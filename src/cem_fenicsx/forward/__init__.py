"""Protocols, the complete electrode model, its linear solvers and its Jacobian."""
