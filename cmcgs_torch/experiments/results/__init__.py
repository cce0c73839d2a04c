"""The result folder, and its statistics."""
