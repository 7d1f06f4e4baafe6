"""Finished projections on disk, so that an interrupted analysis resumes where it stopped.

An entry is found by a `fingerprint` of everything that it depends on, the user's own functions included. For that the
projector is pickled, and the bytes are hashed; they are never stored or loaded. Pickle follows containers and the state
of objects, but writes functions, classes and modules by name alone, so an edit to them would go unnoticed. `_contents`
says what to write in their place. Where it is in doubt the digest differs, which costs no more than a new projection.
"""

import dis
import hashlib
import io
import os
import pickle
import sys
import sysconfig
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType

import numpy as np
from MDAnalysis import Universe
from MDAnalysis.core.groups import ComponentBase, GroupBase, UpdatingAtomGroup
from numba.core.dispatcher import Dispatcher

from .._version import __version__
from ..cvs import Featurizer
from ..cvs.timesteps import reader_with_positions
from ..errors import InputError
from ..runtime.files import PathLike
from ..runtime.mdanalysis_private import topology_contents
from ..runtime.npz import read_archive, write_archive
from .constraints import Snapshots
from .mass import Rows, Samples
from .projection import Projection, Projector, transformations_of
from .sources import Source

_FORMAT = "mdlangevin projection", 4
_ARRAYS, _PLAIN = ("values", "numbers", "times", "steps"), ("notes", "doubt", "lacks_box", "stride", "still")
_ENDS = 2**14  # bytes at each end of a file that enter its stamp
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
# What Python keeps in a class or a module for its own use.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__slotnames__", "__firstlineno__", "_abc_impl"),
    *("__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__parameters__"),
    *("__builtins__", "__cached__", "__loader__", "__spec__", "__warningregistry__"),
}


class ProjectionCache:
    """One entry for each file, each way of reading it, and each fingerprint of the projector.

    An entry counts only while its file has the stamp that it had before it was read. Without a folder, or where a
    change could go unnoticed, nothing is kept.

    Attributes
    ----------
    n_reused : int
        How many entries have been loaded.
    """

    def __init__(self, folder: PathLike | None, projector: Projector, notes: list[str]) -> None:
        self._folder, self._notes, self._writable = folder, notes, True
        self._box = None if projector.box is None else projector.box.tolist()
        self._recipe: str | None = None
        self.n_reused = 0
        if folder is not None:
            transformations = transformations_of(projector.transforming)
            parts = projector.cvs, projector.sampler, projector.stored, projector.periodic, transformations
            self._recipe = self._fingerprint(parts)

    def stamp(self, source: Source) -> str | None:
        """Return what changes when a file or its reader does; None if its projection cannot be kept."""
        if not (self._recipe and isinstance(source.content, str) and os.path.isfile(source.content)):  # noqa: PTH113
            return None
        try:
            with Path(source.content).open("rb") as stream:
                status = os.fstat(stream.fileno())
                ends = stream.read(_ENDS)
                stream.seek(max(0, status.st_size - _ENDS))
                ends += stream.read(_ENDS)
        except OSError:
            return None
        reading = self._fingerprint(source.opener)
        dates = f"{status.st_mtime_ns} {status.st_ctime_ns}"
        return reading and f"{reading} {status.st_size} {dates} {hashlib.sha256(ends).hexdigest()}"

    def load(self, source: Source, stamp: str | None) -> Projection | None:
        """Return the projection of a file with this stamp, or None if its entry is missing, stale or damaged."""
        if stamp is None:
            return None
        try:
            header, arrays = read_archive(self._entry(source), *_FORMAT)
            if header["stamp"] != stamp or (header["lacks_box"] and header["box"] != self._box):
                return None
            stamps = arrays["numbers"], arrays.get("times"), arrays.get("steps")
            mass = _rows(Samples, arrays), _rows(Snapshots, arrays)
            projection = Projection(arrays["values"], *stamps, *mass, **{name: header[name] for name in _PLAIN})
        except (InputError, KeyError):
            return None
        self.n_reused += 1
        return projection

    def save(self, source: Source, stamp: str | None, projection: Projection) -> None:
        """Keep a projection under the stamp that its file had before it was read."""
        if stamp is None or not self._writable:
            return
        arrays = {name: getattr(projection, name) for name in _ARRAYS}
        for rows in (projection.samples, projection.snapshots):
            if rows is not None:
                arrays |= zip(_names(type(rows)), rows, strict=True)
        header = {"stamp": stamp, "box": self._box} | {name: getattr(projection, name) for name in _PLAIN}
        present = {name: array for name, array in arrays.items() if array is not None}
        try:
            write_archive(self._entry(source), *_FORMAT, header, present)
        except InputError as error:
            self._writable = False
            self._notes.append(
                f"the cache folder {self._folder} cannot be written ({str(error).rpartition(': ')[2]}), so new files "
                "are not kept there; give a folder that can be"
            )

    def _fingerprint(self, value: object) -> str | None:
        try:
            return fingerprint(value)
        except OpaqueError as cause:
            self._notes.append(f"the cache is not used: the CV depends on {cause}, where a change would go unnoticed")
            return None

    def _entry(self, source: Source) -> Path:
        key = hashlib.sha256(os.fsencode(f"{self._recipe}\0{source.choice}\0{source.content}")).hexdigest()
        return Path(self._folder or "") / f"{key[:40]}.npz"


def _names(kind: type[Samples | Snapshots]) -> list[str]:
    return [f"{kind.__name__.lower()}_{field}" for field in kind._fields]


def _rows(kind: type[Rows], arrays: dict[str, np.ndarray]) -> Rows | None:
    names = _names(kind)
    return kind._make(arrays[name] for name in names) if names[0] in arrays else None


class OpaqueError(Exception):
    """An object may hold state that cannot be seen, so a change in it would go unnoticed."""


def fingerprint(value: object) -> str:
    """Return a digest that changes whenever the value does, or any code or data that it refers to.

    The user's code counts with its content, and that of an installed library with its name and version.
    """
    written = io.BytesIO()
    pickler = _Pickler(written)
    try:
        pickler.dump(value)
    except OpaqueError:
        raise
    except Exception as error:  # such as a lock or an open file
        raise OpaqueError(f"something that cannot be looked into ({error})") from None
    versions = sorted(map(_version, pickler.packages))
    return hashlib.sha256(written.getvalue() + repr(versions).encode()).hexdigest()


class _Pickler(pickle.Pickler):
    """Writes the `_contents` of what has any, and keeps the `packages` that it has met."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.packages: set[str] = set()

    def reducer_override(self, value: object) -> tuple[type, tuple[()], object]:
        self.packages.add(_package_of(value))
        contents = _contents(value)
        # As the state of a blank object, so that pickle also copes with a function that calls itself.
        return NotImplemented if contents is None else (object, (), contents)


def _contents(value: object) -> tuple[object, ...] | None:
    """Return what stands for a value, or None if pickle's own way shows it all."""
    own = not _version(_package_of(value))
    match value:
        case FunctionType():
            outside = (_globals_used(value), vars(value)) if own else ()
            return value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__, outside
        case CodeType():  # the compiled form, since the source file may have been edited after it was loaded
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
        case CellType():
            return (value.cell_contents,)
        case MethodType():
            return value.__func__, value.__self__
        case property():
            return (value.fget,)
        case staticmethod() | classmethod():
            return (value.__func__,)
        case Dispatcher():
            return (value.py_func,)
        case ModuleType():
            return value.__name__, _members(value) if own else None
        case type():
            return (value.__qualname__, value.__bases__, _members(value)) if own else None
        case Featurizer() if own:  # pickle would leave out its Universe
            return type(value), vars(value)
        case UpdatingAtomGroup():
            raise OpaqueError("an updating selection")
        case GroupBase() | ComponentBase():  # each Universe makes its own classes, which pickle cannot name
            return type(value).__name__, value.ix, value.universe
        case Universe():  # with its current frame, which may be the reference of an RMSD
            if (topology := topology_contents(value)) is None:
                raise OpaqueError("a Universe whose topology this version of MDAnalysis does not show")
            reader = reader_with_positions(value)
            return topology, None if reader is None else (reader.ts.positions, reader.ts.dimensions)
    if own and callable(value) and isinstance(value.__reduce_ex__(4), str):  # pickle would write only its name
        if not hasattr(value, "__wrapped__"):
            raise OpaqueError(f"the compiled function {value!r}")
        return (value.__wrapped__,)
    return None


def _globals_used(function: FunctionType) -> dict[str, object]:
    """Return the global values that a function of the user's, or one nested in it, may read."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "IMPORT_NAME" and not _version(step.argval.partition(".")[0]):
                raise OpaqueError(f"the module {step.argval}, which {function.__name__} imports as it runs")
    names = sorted({name for code in codes for name in code.co_names})
    if hidden := {"eval", "exec", "globals", "__import__", "import_module"}.intersection(names):
        raise OpaqueError(f"what {function.__name__} finds through {min(hidden)}")
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _members(owner: type | ModuleType) -> dict[str, object]:
    return {name: member for name, member in vars(owner).items() if name not in _BOOKKEEPING}


def _package_of(value: object) -> str:
    """Return the top-level package in which a value, or else its class, was defined."""
    if isinstance(value, ModuleType):
        module = value.__name__
    elif isinstance(value, FunctionType):  # a decorator may have given it the __module__ of another
        module = value.__globals__.get("__name__", "")
    else:
        module = getattr(value, "__module__", None) or type(value).__module__
    return str(module).partition(".")[0]


def _version(package: str) -> str:
    """Return the name and version of an installed library, or nothing for the user's own code."""
    if package == "mdlangevin":
        return f"{package} {__version__}"
    if package in sys.stdlib_module_names:
        return f"Python {sys.version}"
    module = sys.modules.get(package)
    file = getattr(module, "__file__", None)
    if package == "__main__" or not file or not file.startswith(_LIBRARIES):
        return ""
    return f"{package} {getattr(module, '__version__', None) or Path(file).stat().st_mtime_ns}"
