"""The phases for integer variables: `branching` and `neighbours`."""
