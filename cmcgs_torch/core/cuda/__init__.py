"""Compiling, capturing CUDA graphs, and checking both. All of it can be rehearsed on a CPU."""
