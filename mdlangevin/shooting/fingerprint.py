"""A digest of everything that a result depends on, the user's own functions included."""

import dis
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from MDAnalysis import Universe
from MDAnalysis.core.groups import ComponentBase, GroupBase

from .._version import __version__
from ..cvs.groups import bond_graph, masses_of

_MOST_OBJECTS = 200_000
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_PLAIN = (str, bytes, int, float, complex, slice, range, PurePath, np.generic, np.dtype, type(None), type(...))


class OpaqueError(Exception):
    """An object may hold state that cannot be seen, so a change in it would go unnoticed."""


def fingerprint(value: Any) -> str:
    """Return a digest of a value, which is the same in every process for equal values.

    A function counts with its code, defaults, closure and the globals that it names. Code from an installed library
    counts with its name and version.
    """
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, _PLAIN):
            text = f"{type(item).__name__} {item!r}".encode(errors="backslashreplace")
        elif id(item) in seen and not isinstance(item, tuple | frozenset):
            text = f"again {seen[id(item)][0]}".encode()
        else:
            seen[id(item)] = len(seen), item
            parts = list(_parts(item))
            pending += parts
            text = f"{type(item).__name__} of {len(parts)}".encode()
        if len(seen) > _MOST_OBJECTS:
            raise OpaqueError("too many objects")
        digest.update(len(text).to_bytes(8, "big") + text)
    return digest.hexdigest()


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, np.ndarray):
        yield item.shape
        yield item.tolist() if item.dtype.hasobject else (item.dtype, hashlib.sha256(item.tobytes()).digest())
    elif isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, set | frozenset):
        yield from sorted(item, key=repr)
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, GroupBase | ComponentBase):
        yield from (item.ix, item.universe)
    elif isinstance(item, Universe):
        bonds = bond_graph(item)
        yield from (masses_of(item), None if bonds is None else (bonds.indptr, bonds.indices))
        yield from (getattr(item.atoms, name, None) for name in ("charges", "resindices"))
    elif isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, CodeType):
        yield from (item.co_code, item.co_consts, item.co_names)
    elif isinstance(item, ModuleType):
        yield from (item.__name__, _version(item.__name__))
    elif isinstance(item, FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, type):
        yield from _class_parts(item)
    else:
        yield from _object_parts(item)


def _function_parts(function: FunctionType) -> Iterator[Any]:
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    try:
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise OpaqueError(f"the function {function.__name__}") from None
    yield closure
    if version := _version(function.__globals__.get("__name__", "")):
        yield version
        return
    names = sorted(_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    yield used
    # The user's own modules count with what the function takes from them.
    modules = [one for one in [*used, *closure] if isinstance(one, ModuleType)]
    for module in modules:
        if not _version(module.__name__):
            taken = [vars(module)[name] for name in names if name in vars(module)]
            modules += [one for one in taken if isinstance(one, ModuleType) and one not in modules]
            yield taken
    if imported := [name for name in _imports(function.__code__) if not _version(name)]:
        raise OpaqueError(f"the module {imported[0]}, which {function.__name__} imports as it runs")


def _class_parts(cls: type) -> Iterator[Any]:
    yield from (cls.__module__, cls.__qualname__, _version(cls.__module__))
    if not _version(cls.__module__):
        yield cls.__bases__
        hidden = (
            "__dict__",
            "__weakref__",
            "__doc__",
            "__annotations__",
            "__slotnames__",
            "_abc_impl",
            "__firstlineno__",
        )
        yield {name: part for name, part in vars(cls).items() if name not in hidden and "__dataclass_" not in name}


def _object_parts(item: Any) -> Iterator[Any]:
    if isinstance(item, property | staticmethod | classmethod):
        yield item.fget if isinstance(item, property) else item.__func__
    elif hasattr(item, "py_func"):  # compiled by numba
        yield item.py_func
    else:
        try:
            reduced = item.__reduce_ex__(4)
        except Exception:
            raise OpaqueError(f"an object of type {type(item).__name__}") from None
        if isinstance(reduced, str):
            yield from (reduced, type(item), getattr(item, "__module__", None))
        else:
            yield from (type(item), *reduced[1:3], *(list(rest or ()) for rest in reduced[3:5]))


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _imports(code: CodeType) -> list[str]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    return own + [name for inner in code.co_consts if isinstance(inner, CodeType) for name in _imports(inner)]


def _version(module_name: str) -> str:
    """Return the version of an installed library, or nothing for the user's own code."""
    top = module_name.partition(".")[0]
    if top == "mdlangevin":
        return __version__
    if top in sys.stdlib_module_names:
        return sys.version
    module = sys.modules.get(top)
    file = getattr(module, "__file__", None)
    if top == "__main__" or not file or not file.startswith(_LIBRARIES):
        return ""
    return str(getattr(module, "__version__", None) or Path(file).stat().st_mtime_ns)
