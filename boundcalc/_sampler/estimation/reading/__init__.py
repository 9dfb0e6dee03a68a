"""A real sample, read from its file and matched to the frame and the design."""
