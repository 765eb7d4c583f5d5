"""Setup files, measurement and mesh formats, and stored results."""
