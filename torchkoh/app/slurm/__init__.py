"""Running a study on Slurm. Nothing is imported here, so that a job starts quickly."""
