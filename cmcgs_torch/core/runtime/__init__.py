"""Choose where a decision runs, compile and capture it, and hold all fast code to plain torch."""
