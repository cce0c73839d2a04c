"""The phases as kernels in CUDA C++ and in Triton, for float32 on a GPU."""
