"""Constrained global optimisation in JAX, by differential evolution and SQP."""

import importlib
from types import ModuleType

from jcde.algorithms.auto import Auto
from jcde.algorithms.dewccm import DEwCCM
from jcde.algorithms.ede import EDE
from jcde.algorithms.edeag import EDEag
from jcde.algorithms.edekr import EDEkr
from jcde.algorithms.gde import GDE
from jcde.algorithms.gde3 import GDE3
from jcde.algorithms.interior_point import InteriorPoint
from jcde.algorithms.multistart import Multistart
from jcde.algorithms.sqp import SQP
from jcde.algorithms.srs_edeag import SRSEDEag
from jcde.analysis.certify.certificate import Certificate
from jcde.analysis.certify.proof import certify
from jcde.analysis.conflict import Conflict, conflict
from jcde.analysis.uncertainty import Uncertainty, uncertainty
from jcde.interfaces.ask_tell import AskTell
from jcde.interfaces.batched import batched
from jcde.interfaces.front_result import ParetoFront
from jcde.interfaces.pareto import pareto_front
from jcde.interfaces.solve import solve
from jcde.interfaces.solver import Solver
from jcde.modelling.problem import Problem
from jcde.modelling.variables import Choice, Integer, Real
from jcde.result import Result
from jcde.run.archive import CheckpointError
from jcde.status import Reason, Status

__version__ = "0.4.0"

__all__ = [
    "EDE",
    "GDE",
    "GDE3",
    "SQP",
    "AskTell",
    "Auto",
    "Certificate",
    "CheckpointError",
    "Choice",
    "Conflict",
    "DEwCCM",
    "EDEag",
    "EDEkr",
    "Integer",
    "InteriorPoint",
    "Multistart",
    "ParetoFront",
    "Problem",
    "Real",
    "Reason",
    "Result",
    "SRSEDEag",
    "Solver",
    "Status",
    "Uncertainty",
    "batched",
    "certify",
    "conflict",
    "pareto_front",
    "solve",
    "uncertainty",
]


def __getattr__(name: str) -> ModuleType:
    """The larger parts load when first named, so `import jcde` is all that a user needs."""
    if name in ("experiments", "plot", "problems", "scipy"):
        return importlib.import_module(f"jcde.{name}")
    advice = ". Use jcde.solve(jcde.Problem(f, lower, upper))" * (name in ("minimize", "minimise"))
    raise AttributeError(f"module 'jcde' has no attribute {name!r}{advice}")
