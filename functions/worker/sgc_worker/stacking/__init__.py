"""A stack is several models of one architecture, which take each step in one pass under `torch.vmap`."""
