"""Every use of a private part of MDAnalysis's trajectory readers, each with a fallback for a release that lacks it.

`tests/io/test_internals.py` checks that the installed release has each part, and what happens without it. The private
parts of the TPR parser are used in `io/tpr.py`.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from MDAnalysis.coordinates.base import ProtoReader
from MDAnalysis.coordinates.DCD import DCDReader
from MDAnalysis.coordinates.timestep import Timestep
from MDAnalysis.coordinates.TRJ import NCDFPicklable, NCDFReader
from MDAnalysis.coordinates.TRR import TRRReader
from MDAnalysis.coordinates.XTC import XTCReader
from MDAnalysis.lib.formats.libdcd import DCDFile

from ...errors import warn


def options_of(reader: ProtoReader) -> dict[str, object]:
    """Return the options with which a reader was made. Fallback: none, with a warning."""
    if not hasattr(reader, "_kwargs"):
        warn("the Universe's reader does not tell its options, so the files are opened without them; give dt")
        return {}
    return dict(list(reader._kwargs.items())[1:])  # the first is the file


def stated_dt(reader: ProtoReader) -> float | None:
    """Return the `dt` that the user gave a reader or its Timestep. Fallback: None, so the file tells the times."""
    if reader.format == "MEMORY":  # its dt is 1 unless given, and its times follow it
        return None
    current, at_first = reader.ts.data.get("dt"), getattr(reader, "_ts_kwargs", {}).get("dt")
    from_file = current == at_first if at_first is not None else "time" in reader.ts.data
    given = getattr(reader, "_kwargs", {}).get("dt") if from_file or current is None else current
    return None if given is None else float(given)


def reads_atom_ids(reader: ProtoReader) -> bool:
    """Make the reader of a LAMMPS dump keep the ids of its atoms. Fallback: False, and the user is told how."""
    if "id" not in reader[0].data:
        columns = getattr(reader, "_additional_columns", None)
        reader._additional_columns = ["id", *(columns if isinstance(columns, list) else [])]
    return "id" in reader[0].data


def frame_bytes(reader: DCDReader | NCDFReader) -> tuple[int, int] | None:
    """Return the bytes of one frame, and where the last ends. Fallback: None, and the file is not checked for zeros."""
    with suppress(AttributeError):
        if isinstance(reader, NCDFReader):
            return reader.trjfile._recsize, Path(reader.filename).stat().st_size
        file = reader._file
        return file._framesize, file._header_size + file._firstframesize + (len(reader) - 1) * file._framesize
    return None


def last_frame_offset(reader: ProtoReader) -> int | None:
    """Return where the last frame of a text file begins. Fallback: None, and its last number is taken to be whole."""
    offsets = getattr(reader, "_offsets", None)
    return None if offsets is None else int(offsets[len(reader) - 1])


def open_reader(kind: type[ProtoReader], path: str, options: Mapping[str, object]) -> ProtoReader:
    """Open a file with the subclass below that stands in for `kind`. Fallback: with MDAnalysis's own reader."""
    if kind in _SUBSTITUTES:
        with suppress(AttributeError, TypeError):
            return _opened(_SUBSTITUTES[kind], path, options)
    return _opened(kind, path, options)


def _opened(kind: type[ProtoReader], path: str, options: Mapping[str, object]) -> ProtoReader:
    reader: ProtoReader = object.__new__(kind)
    try:
        reader.__init__(path, **options)
    except Exception:
        reader.close, reader._auxs = lambda: None, {}  # or the finaliser of the half-made reader prints a traceback
        raise
    return reader


class _OffsetsInMemory:
    """Keeps an xtc or trr reader from writing its offsets and their lock beside the file."""

    def _load_offsets(self) -> None:
        pass

    def _read_offsets(self, store: bool = False) -> None:
        pass


class _XTCReader(_OffsetsInMemory, XTCReader):
    pass


class _TRRReader(_OffsetsInMemory, TRRReader):
    pass


class _DCDFileWithInterval(DCDFile):
    @property
    def header(self) -> dict[str, object]:
        return super().header | {"nsavc": 1}


class _DCDReader(DCDReader):
    """Also reads the files whose interval between frames is zero, by which MDAnalysis divides."""

    _file: DCDFile

    def _frame_to_ts(self, frame: tuple, ts: Timestep) -> Timestep:
        if not self.skip_timestep and not isinstance(self._file, _DCDFileWithInterval):
            self._file.close()
            self._file = _DCDFileWithInterval(self.filename)
        return super()._frame_to_ts(frame, ts)


class _RecountedFile(NCDFPicklable):
    """Counts the records by the size of the file."""

    def _read_var(self) -> tuple:
        _, _, shape, *_, begin, size = entry = super()._read_var()
        if shape and shape[0] is None:  # it has a part of every record
            state = self.__dict__  # scipy takes whatever else is set for an attribute of the file
            start = state.setdefault("_start", begin)
            state["_recs"] = (Path(self.filename).stat().st_size - start) // (self._recsize + size)
        return tuple(entry)


class _NCDFReader(NCDFReader):
    """Also reads the frames that the header does not count: a writer may update it only as it closes the file."""

    def __setattr__(self, name: str, value: object) -> None:
        if name == "trjfile" and isinstance(value, NCDFPicklable):
            self.stated_frames, recounted = value._recs, _RecountedFile(self.filename, mmap=self._mmap)
            value, unused = (recounted, value) if recounted._recs > value._recs else (value, recounted)
            unused.close()
        super().__setattr__(name, value)


_SUBSTITUTES: dict[type[ProtoReader], type[ProtoReader]] = {
    XTCReader: _XTCReader,
    TRRReader: _TRRReader,
    DCDReader: _DCDReader,
    NCDFReader: _NCDFReader,
}
