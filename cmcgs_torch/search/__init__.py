"""The graph search, one phase a file."""
