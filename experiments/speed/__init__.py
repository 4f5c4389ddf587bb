"""The timings of the performance page, one table a file."""
