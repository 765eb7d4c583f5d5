"""The mathematics of the package as UFL forms."""
