"""Every Python that a test starts runs this first. Collections take a fifth of its start."""

import gc

gc.set_threshold(100_000)
