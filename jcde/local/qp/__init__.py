"""The quadratic programs of SQP."""
