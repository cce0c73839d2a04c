"""What to run: tasks, planners and study files, resolved once into arms."""
