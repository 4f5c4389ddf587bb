"""A model that is called in Python: its table of calls, its workers, its failures and its noise."""
