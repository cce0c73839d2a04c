"""Advance trajectories through a model and score them, step by step or in a fused kernel."""
