"""EIT images: the misfit of the electrode model, the problem of one frame, and what is read off its solution."""
