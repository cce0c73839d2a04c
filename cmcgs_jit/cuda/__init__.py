"""Kernels in CUDA C++: compiled at run time by NVRTC for a GPU, or by g++ for its emulation."""
