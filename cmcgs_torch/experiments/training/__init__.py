"""Hand `planet.training` its environments and its planners."""
