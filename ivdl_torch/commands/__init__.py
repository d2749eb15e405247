"""The parts of the two commands. Only ``python -m ivdl_torch.train`` and ``.predict`` are public."""
