"""Running a search: its programs and their drivers, runs, the outer loop and checkpoints."""
