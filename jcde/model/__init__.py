"""What a search sees of a problem: a flat box, values and derivatives."""
