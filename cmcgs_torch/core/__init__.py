"""What every planner shares: its interface, the problem that it is given, and how it runs."""
