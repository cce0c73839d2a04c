"""Continuous Monte Carlo Graph Search. Start at `algorithm.py`."""
