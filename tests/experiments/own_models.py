"""A user's file of problems, as `own_models.py:name` loads it."""

import os
import threading

import jcde

RADIUS = 1.0


def _stall_once():
    """The first process to come here leaves its id at STALL_LINK, and waits to be killed."""
    try:
        os.symlink(str(os.getpid()), os.environ["STALL_LINK"])
    except (KeyError, FileExistsError):
        return
    threading.Event().wait(600)


def _total(x):
    _stall_once()
    return x.sum()


def _noisy(x):
    print("from Python")
    os.write(1, b"from a program\n")
    return (x["a"] - 1) ** 2 + x["b"].sum()


def _raises(x):
    raise RuntimeError("the mesh is inverted")


disc = jcde.Problem(_total, [-2, -2], 2, inequalities=lambda x: x @ x - RADIUS**2)
noisy = jcde.Problem(_noisy, {"a": -3, "b": [2, 2]}, {"a": 3, "b": [5, 5]})
nowhere = jcde.Problem(lambda x: x.sum() * float("nan"), [0], [1])
broken = jcde.Problem(_raises, [0], [1])
several = {"first": disc, "second": noisy}
stock = jcde.Problem(
    lambda x: x["rate"] * x["pipe"] - x["metal"]["density"],
    variables={
        "rate": jcde.Real(1e-3, 1, log=True),
        "pipe": jcde.Choice([20, 15]),
        "metal": jcde.Choice({"steel": {"density": 7.8}, "titanium": {"density": 4.4}}),
    },
    maximize=True,
)
stock.best_known = 15.6
