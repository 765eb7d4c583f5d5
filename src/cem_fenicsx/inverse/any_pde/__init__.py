"""The recipes for any PDE: `invert` fits data, and `minimise` any objective."""
