"""Batched clustering of states."""
