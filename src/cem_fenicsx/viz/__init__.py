"""Pictures: PyVista for fields, Matplotlib for curves."""
