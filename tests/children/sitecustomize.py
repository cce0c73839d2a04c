"""Every Python that a test starts runs this first. Collections take a quarter of its start."""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
