"""Noise, priors, calibration, reconstruction and uncertainty."""
