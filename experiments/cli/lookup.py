"""Problems and algorithms from the words of a command line."""

import ast
import copy
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jcde
from jcde import problems
from jcde.algorithms.protocol import Algorithm
from jcde.experiments.campaigns import user_code
from jcde.experiments.campaigns.user_code import names_a_file, nearest
from jcde.modelling.problem import Problem

_SHORT_NAMES = {"srs": "srsedeag"}


def algorithm_classes() -> dict[str, type]:
    """jcde's algorithms, by their names in lower case."""
    exported = {name.lower(): getattr(jcde, name) for name in jcde.__all__}
    classes = {
        name: value
        for name, value in exported.items()
        if isinstance(value, type) and issubclass(value, Algorithm)
    }
    return classes | {short: classes[name] for short, name in _SHORT_NAMES.items()}


def find_algorithm(text: str) -> tuple[str, Algorithm]:
    """The label and the object that `NAME[,setting=value...]` asks for.

    NAME is one of jcde's or `file.py:name`. The setting `label` names it in a campaign.
    """
    name, *pairs = (part.strip() for part in re.split(r",(?=\s*\w+\s*=)", text))
    settings = {key.strip(): value.strip() for key, _, value in (p.partition("=") for p in pairs)}
    if names_a_file(name):
        name, found = user_code.load(name)
    else:
        classes = algorithm_classes()
        found = classes.get(re.sub("[-_]", "", name.lower().replace("ε", "e")))
        if found is None:
            raise ValueError(
                f"Unknown algorithm {name!r}; {nearest(name, classes)}. "
                "Settings follow commas, as in gde,population_size=50."
            )
    if not (isinstance(found, Algorithm) and dataclasses.is_dataclass(found)):
        raise TypeError(
            f"{name} must be an algorithm: a frozen dataclass with the methods default_budget, "
            f"init and step, or an instance of one. It is {found!r}."
        )
    label = settings.pop("label", ",".join([name, *pairs]))
    fields = [field.name for field in dataclasses.fields(found) if field.init]
    for key in settings:
        if key not in fields:
            raise ValueError(f"{name} has no setting {key!r}; {nearest(key, fields)}.")
    values = {key: _literal(value) for key, value in settings.items()}
    made = found(**values) if isinstance(found, type) else dataclasses.replace(found, **values)
    return label, made


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.title() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def own_problems(reference: str) -> list[Problem]:
    """What `file.py:name` holds: a Problem, a list or dict of them, or a function of nothing."""
    name, found = user_code.load(reference)
    if callable(found):
        try:
            found = found()
        except TypeError as error:
            if user_code.raised_in(error):
                raise
    if isinstance(found, Mapping):
        named = [(str(key), problem) for key, problem in found.items()]
    elif isinstance(found, list | tuple):
        named = [(getattr(p, "name", None) or f"{name}[{i}]", p) for i, p in enumerate(found)]
    else:
        named = [(getattr(found, "name", None) or name, found)]
    if not named or not all(isinstance(problem, Problem) for _, problem in named):
        raise TypeError(
            f"{reference} must be a jcde.Problem, a list or dict of them, or a function without "
            f"arguments that returns one of these. It is of type {type(found).__name__}."
        )
    return [_renamed(problem, label) for label, problem in named]


def _renamed(problem: Problem, name: str) -> Problem:
    if isinstance(problem, problems.Benchmark):
        return problem  # its name says which suite's rules hold
    problem = copy.copy(problem)
    problem.name = name
    return problem


def find_problem(text: str, dim: int | None, instance: int | None) -> Problem:
    if not names_a_file(text):
        return problems.get(text, dim, instance)
    found = own_problems(text)
    if len(found) > 1:
        raise ValueError(f"{text} holds {len(found)} problems: name one, or use `jcde bench`.")
    if dim not in (None, found[0].dim) or instance is not None:
        raise ValueError(f"--dim and --instance are for the suites, not for {text}.")
    return found[0]


def find_problems(sources: Sequence[str], only: str | None) -> list[str | Problem]:
    """The problems of suites, single names and files; of those, the ones that `only` lists."""
    found: list[Any] = []
    for source in sources:
        if names_a_file(source):
            found += own_problems(source)
        else:
            found += [source] if "/" in source else problems.names(source)
    if only is None:
        return found
    names = [item if isinstance(item, str) else item.name for item in found]
    short = [name.rpartition("/")[2] for name in names]
    chosen: list[Any] = []
    for word in (word.strip() for word in only.split(",") if word.strip()):
        if names_a_file(word):
            chosen += own_problems(word)
            continue
        matches = [
            item
            for item, *spellings in zip(found, names, short, strict=True)
            if word.lower() in map(str.lower, spellings)
        ]
        if not matches:
            padded = re.sub(r"(?<!\d)(\d)$", r"0\1", word)
            raise ValueError(
                f"{', '.join(sources)} has no problem {word!r}; {nearest(padded, short)}."
            )
        chosen += matches
    return chosen
