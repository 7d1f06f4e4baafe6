"""`read_windows`: umbrella windows with their biases."""

from collections.abc import Sequence

import numpy as np

from ...ensemble import Ensemble, HarmonicBias
from ...ensemble.fields import Fields, Period, biases_of
from ...errors import InputError
from ..biases import BiasReader
from ..cv_files import ReadOptions, TimedFile, Unit, build_ensemble, with_periods
from ..paths import Paths, expand
from ..reader import finished
from ..runs import frames_in
from ..text.columns import Choice, choices_of
from .gmx_wham import kind_of_list, load_gmx_wham
from .umbrellas import Umbrellas, WindowedCV, beyond_umbrella, check_positions
from .window_list import load_window_list, read_list


def read_windows(
    path: Paths,
    column: Choice | Sequence[Choice] | None = None,
    dt: float | None = None,
    begin: float = 0.0,
    period: Period = None,
    *,
    unit: Unit = None,
    temperature: float | None = None,
    forces: bool = True,
    time_unit: str | float | None = None,
    energy_unit: str | float | None = None,
    spring_unit: str | None = None,
) -> Ensemble:
    """Read umbrella windows, each with its `HarmonicBias`, ``spring / 2 * (q - centre)**2``.

    Parameters
    ----------
    path : path, or two paths
        Either a list with a line ``file centre spring`` for each window (``file centre1 centre2 spring1 spring2``
        for two CVs), which WHAM's correlation time and temperature may follow. Its header may state the units, as in
        ``# file centre (A) spring (kcal/mol/A^2)``.

        Or the inputs of ``gmx wham``: ``tpr-files.dat`` with ``pullx-files.dat`` or ``pullf-files.dat``. Give both, or
        one if the other is beside it. Centres, springs and the temperature then come from ``gmx dump`` or from the
        mdp files, and `column` is the number of the pull coordinate.
    column, dt, begin, period, unit, temperature, time_unit, energy_unit
        As for `read`.
    forces : bool
        Whether to add the force of PLUMED's walls and hills. False lets a fit ignore any bias but the umbrellas.
    spring_unit : str, optional
        Such as "kcal/mol/A^2", in place of the header's. By default the springs are in the files' unit of energy
        (kJ/mol if that is unknown), per rad^2 or per the square of the centres' unit of length.

    Returns
    -------
    Ensemble
        Its `bias` has centres in the unit of the CV (nm or rad where that is known), and springs in kJ/mol per its
        square. A window that touched a wall has a `RecordedBias` of both instead. Its `bias_columns` name any other
        bias that the files record.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mdlangevin as ml
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     _ = (folder / "a.dat").write_text("time (ps),d (A)\\n0.0,5.0\\n0.1,5.2\\n0.2,4.9\\n")
    ...     _ = (folder / "list").write_text("# file centre (A) spring (kcal/mol/A^2)\\na.dat 5 10\\n")
    ...     windows = ml.read_windows(folder / "list")
    >>> windows.bias
    (HarmonicBias(centre=0.5, spring=4184.0),)

    References
    ----------
    S. Kumar, J. M. Rosenberg, D. Bouzida, R. H. Swendsen and P. A. Kollman, J. Comput. Chem. 13, 1011 (1992).

    J. S. Hub, B. L. de Groot and D. van der Spoel, J. Chem. Theory Comput. 6, 3713 (2010).
    """
    notes: list[str] = []
    lists = expand(path, notes)
    options = ReadOptions(choices_of(column), dt, period, begin, unit, temperature, time_unit, energy_unit)
    with np.errstate(all="ignore"):
        if len(lists) > 1 or kind_of_list(lists[0]):
            bias_reader = BiasReader(bool(forces), [], options.temperature, notes)
            umbrellas = load_gmx_wham(lists, options, notes)
            if unit or time_unit or energy_unit or spring_unit:
                notes.append(f"{lists[0]}: GROMACS's files have its own units, so those that were given had no effect")
        else:
            window_list = read_list(lists[0], spring_unit)
            files = [[window.file] for window in window_list.windows]
            bias_reader = BiasReader(bool(forces), files, options.temperature, notes, options.energy)
            umbrellas = load_window_list(window_list, options, bias_reader, notes)
        ensemble = _with_biases(lists[0], umbrellas, options, bias_reader, notes)
    bias_reader.finish()
    return finished(ensemble, bias_reader, notes, Fields(temperature=umbrellas.temperature, kinds="window"))


def _with_biases(
    path: str, umbrellas: Umbrellas, options: ReadOptions, bias_reader: BiasReader, notes: list[str]
) -> Ensemble:
    """Return the windows under their umbrellas, and under any other bias that their files record."""
    ensemble = build_ensemble(umbrellas.loaded, options, notes, pair=False)
    try:
        biases = list(map(HarmonicBias, umbrellas.centres, umbrellas.springs))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for axis, period in enumerate(ensemble.periods):
        check_positions(path, WindowedCV.of(umbrellas, axis, period), notes)
    skipped, windows = frames_in(options.begin, ensemble.dt), []
    for (file, timeline), bias in zip(umbrellas.loaded, biases, strict=True):
        window = TimedFile(with_periods(file, ensemble.periods), timeline)
        window = beyond_umbrella(window, bias, bias_reader.energy_of(file), skipped, notes)
        windows.append(bias_reader.with_forces(window, umbrella=bias))
    if any(file.series.forces is not None for file, _ in windows):
        ensemble = build_ensemble(windows, options, notes, pair=False)
    by_file = {file.series.name: bias for (file, _), bias in zip(windows, biases, strict=True)}
    return ensemble.replace(
        bias=[own or by_file[origin] for own, origin in zip(biases_of(ensemble), ensemble.origins, strict=True)],
        bias_columns=[mark.name for mark in umbrellas.marks],
        bias_marks=umbrellas.marks,
        assumed=[*ensemble.assumed, *umbrellas.assumed],
    )
