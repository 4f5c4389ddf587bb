"""The ways to ask for a search: `solve`, `Solver`, `AskTell` and `pareto_front`."""
