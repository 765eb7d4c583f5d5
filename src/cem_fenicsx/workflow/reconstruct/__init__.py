"""Reconstruction as a whole task, from arrays (`cem.reconstruct`) or from files (`cem-fenicsx reconstruct`)."""
