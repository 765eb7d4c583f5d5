"""What the data hold besides the body: frames, noise, reciprocity, contacts, calibration and faults."""
