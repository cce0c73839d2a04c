"""Keep an unstable body up: move steps from width to depth while trajectories fall."""
