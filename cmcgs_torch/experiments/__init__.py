"""From what a user asks for to a table: grid, play, results, report. `run` leads through them."""
