"""The phases of an iteration in plain torch, which is the specification of their kernels."""
