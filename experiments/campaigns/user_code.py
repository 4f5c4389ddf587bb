"""The user's own Python files: loading `file.py:name`, and saying where in them an error arose."""

import difflib
import hashlib
import re
import sys
import traceback
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cloudpickle

_PREFIX = "jcde_user_"


def names_a_file(text: str) -> bool:
    return re.search(r"\.py(:|$)", text, re.IGNORECASE) is not None


def nearest(given: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    names = list(valid)
    if not names:
        return "there are none"
    closest = max(
        names, key=lambda n: difflib.SequenceMatcher(None, given.lower(), n.lower()).ratio()
    )
    listed = f" (of {', '.join(names)})" if 1 < len(names) <= 15 else ""
    return f"the nearest is {closest!r}{listed}"


def load(reference: str) -> tuple[str, Any]:
    """The name in `file.py:name`, and the object that it has there."""
    parts = re.fullmatch(r"(.*\.py):(.+)", reference, re.IGNORECASE | re.DOTALL)
    if parts is None:
        file = reference.removesuffix(":")
        raise ValueError(f"Say which object in {file} you mean, as in {file}:name.")
    path, name = Path(parts[1]).expanduser(), parts[2]
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    defined = vars(_run(path.resolve()))
    if name not in defined:
        public = [
            key
            for key, value in defined.items()
            if not (key.startswith("_") or isinstance(value, types.ModuleType))
        ]
        raise ValueError(f"{path} defines no name {name!r}; {nearest(name, public)}.")
    return name, defined[name]


def _run(path: Path) -> types.ModuleType:
    """The file as a module. It may import its neighbours, and its own name may be anything."""
    source = path.read_bytes()
    name = _PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    code, module = _compiled(source, path), types.ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    sys.modules[name] = module
    try:
        exec(code, vars(module))
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, SystemExit):
            raise ValueError(
                f'{path.name} exits when it is loaded: put that under `if __name__ == "__main__":`.'
            ) from None
        raise
    # Workers then need no copy of the file.
    cloudpickle.register_pickle_by_value(module)
    return module


def _compiled(source: bytes, path: Path) -> types.CodeType:
    if b"\0" in source:
        raise ValueError(f"{path.name} has null bytes, as a file in UTF-16 does: save it as UTF-8.")
    try:
        return compile(source, path, "exec")
    except SyntaxError as error:
        line = f", line {error.lineno}" if error.lineno else ""
        raise ValueError(f"{path.name}{line}: {error.msg}") from error
    except (MemoryError, RecursionError) as error:
        raise ValueError(
            f"{path.name} has an expression that is too long or too deeply nested for Python: "
            "split it into several statements."
        ) from error


def raised_in(error: BaseException) -> str | None:
    """The last line of a loaded file that the error, or its cause, passed through."""
    places = [
        f"{Path(frame.f_code.co_filename).name}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).startswith(_PREFIX)
    ]
    if places:
        return places[-1]
    return raised_in(error.__cause__) if error.__cause__ else None


def explain(error: BaseException) -> str:
    """The error in one line, with its place in the user's file if it has one."""
    place = raised_in(error)
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX has removed" not in note]
    text = " ".join(". ".join([str(error), *notes]).split())
    if place or not isinstance(error, ValueError | TypeError | OSError):
        text = f"{type(error).__name__}: {text}"
    return f"{place}: {text}" if place else text
