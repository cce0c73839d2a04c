"""What the preset `auto` learns and measures about a root, from one decision to the next."""
