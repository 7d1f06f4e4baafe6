"""The public surface: the names of docs/api.md with their arguments, defaults and attributes, and the commands' flags.

At a release, ``python -m tests.surface > tests/samples/surface_VERSION.json`` records it.
"""

import argparse
import ast
import inspect
import json
import pkgutil
import re
import textwrap
from pathlib import Path

from mdlangevin.cli import build_parser

API = Path(__file__).parents[1] / "docs" / "api.md"


def arguments(thing):
    """Each as its name, with * before it if it is keyword-only, and = and the default after it if it has one."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return []
    return [
        "*" * (one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD))
        + one.name
        + "=" * (one.kind in (one.VAR_KEYWORD, one.VAR_POSITIONAL))
        + ("" if one.default is one.empty else f"={one.default!r}")
        for one in inspect.signature(thing).parameters.values()
    ]


def attributes(cls):
    """The public names that a class of the package or its bases define, document as results, or set on an instance."""
    names = set()
    for base in (base for base in cls.__mro__ if base.__module__.startswith("mdlangevin")):
        names |= {*vars(base), *inspect.get_annotations(base), *re.findall(r"results\.\w+", base.__doc__ or "")}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return [name for name in names if not name.startswith("_")]


def surface(api=API):
    found = {}
    for kind, name in re.findall(r"^\.\. auto(\w+):: (\S+)", api.read_text(encoding="utf-8"), re.M):
        thing = pkgutil.resolve_name(name)
        members = thing.__all__ if kind == "module" else attributes(thing) if kind == "class" else []
        found[name] = arguments(thing)
        found |= {f"{name}.{member}": arguments(getattr(thing, member, None)) for member in members}
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                choices = [f"*{choice}=" for choice in action.choices or ()]
                found[f"mdlangevin {command} {flag}"] = [*choices, f"*default={action.default!r}"]
    return found


def as_json(found):
    return "{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(found[name])}" for name in sorted(found)) + "\n}\n"


if __name__ == "__main__":
    print(as_json(surface()), end="")
