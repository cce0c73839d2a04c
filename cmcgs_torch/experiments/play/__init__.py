"""From arms to episodes: workers, Slurm, time matching and video."""
