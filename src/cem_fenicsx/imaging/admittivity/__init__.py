"""The complex admittivity γ = σ + iωε, which is imaged starting from the real image of the in-phase data."""
