"""Nonlinear images of frames as they arrive."""
