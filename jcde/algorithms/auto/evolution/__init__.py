"""Rounds of ε-constrained differential evolution. `generation` is the phase."""
