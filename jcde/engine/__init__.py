"""Running a search: its programs, its runs and devices, chunks and checkpoints."""
