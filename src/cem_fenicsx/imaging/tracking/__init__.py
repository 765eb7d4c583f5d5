"""Nonlinear images of one frame after another, each of which starts from the last."""
