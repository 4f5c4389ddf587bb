"""How a point gets its values: from a trace of the model, or from a black box."""
