"""What the adapters plan with, unless they are given a config."""

from functools import partial

from cmcgs_torch.search.config import CMCGSConfig

# The fast preset dropped these two for PlaNet, which says nothing about a host's model.
host_preset = partial(CMCGSConfig.fast, max_nodes=None, noise_exponent=0.5)
