"""What a user states: a problem, its variables and its named outputs."""
