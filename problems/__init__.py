"""Benchmark problems: the CEC suites of 2006, 2010, 2017 and 2020, and engineering designs."""

from jcde.problems.catalog import SUITES, Benchmark, Suite, get, names
from jcde.problems.data import DataError

__all__ = ["SUITES", "Benchmark", "DataError", "Suite", "get", "names"]
