"""Make weights for a task, and find the conventions of other people's."""
