"""Sweeps: an image at each of several frequencies, and the spectrum of each object."""
