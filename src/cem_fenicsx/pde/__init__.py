"""Any PDE in UFL as a map from a parameter to data, with its adjoint Jacobian."""
