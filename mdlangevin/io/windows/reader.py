"""`read_windows`: umbrella windows with their biases."""

from collections.abc import Sequence

import numpy as np

from ...ensemble import Ensemble, HarmonicBias
from ...ensemble.fields import Fields, Period, biases_of
from ...errors import InputError, positive
from ..assembly import frames_in
from ..loading import Unit, build_ensemble
from ..meter import Meter
from ..paths import Paths, expand
from ..reader import finished
from ..text.columns import Choice, choices_of
from .checks import check_positions, other_biases
from .listed import load_listed
from .listing import read_list
from .umbrellas import Axis
from .walls import with_walls
from .wham_inputs import kind_of_list, load_pulled, paired_files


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
) -> Ensemble:
    """Read umbrella windows, each with its `HarmonicBias`, ``spring / 2 * (q - centre)**2``.

    Parameters
    ----------
    path : path, or two paths
        Either a list with a line ``file centre spring`` for each window (``file centre1 centre2 spring1 spring2``
        for two CVs), which WHAM's correlation time and temperature may follow. Its header may state the units, as in
        ``# file centre (A) spring (kcal/mol/A^2)``; without one, springs are in kJ/mol per nm^2 or rad^2.

        Or the inputs of ``gmx wham``: ``tpr-files.dat`` with ``pullx-files.dat`` or ``pullf-files.dat``. Give both, or
        one if the other is beside it. Centres, springs and the temperature then come from ``gmx dump`` or from the
        mdp files, and `column` is the number of the pull coordinate.
    column, dt, begin, period, unit, temperature
        As for `read`.
    forces : bool
        Whether to add the force of PLUMED's walls, where the files print their energy.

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
    lists, choices, has_dt = expand(path, notes), choices_of(column), dt is not None
    temperature = None if temperature is None else positive(temperature, "the temperature")
    if len(lists) > 1 or kind_of_list(lists[0]):
        pairs = paired_files(lists)
        with Meter("reading", len(pairs), "lines") as meter:
            umbrellas = load_pulled(pairs, choices, temperature, has_dt, meter, notes)
        if unit is not None:
            notes.append(f"{lists[0]}: the geometry of a pull coordinate gives its unit, so unit was not used")
    else:
        listing = read_list(lists[0])
        with Meter("reading", len(listing.windows), "lines") as meter, np.errstate(all="ignore"):
            umbrellas = load_listed(listing, choices, unit, period, temperature, has_dt, meter, notes)
    ensemble = build_ensemble(umbrellas.loaded, dt, period, begin, notes, pair=False)
    try:
        biases = list(map(HarmonicBias, umbrellas.centres, umbrellas.springs))
    except InputError as error:
        raise InputError(f"{lists[0]}: {error}") from None
    with np.errstate(all="ignore"):
        for axis, length in enumerate(ensemble.periods):
            check_positions(lists[0], Axis.of(umbrellas, axis, length), notes)
        if forces:
            windows = zip(umbrellas.loaded, biases, strict=True)
            umbrellas.loaded = [with_walls(loaded, bias, ensemble.periods, notes) for loaded, bias in windows]
        if any(file.series.forces is not None for file, _ in umbrellas.loaded):
            ensemble = build_ensemble(umbrellas.loaded, dt, period, begin, notes, pair=False)
        others = other_biases(lists[0], umbrellas, ensemble.periods, frames_in(begin, ensemble.dt), notes)
    by_file = {file.series.name: bias for (file, _), bias in zip(umbrellas.loaded, biases, strict=True)}
    recorded = biases_of(ensemble)
    bias = [own or by_file[origin] for own, origin in zip(recorded, ensemble.origins, strict=True)]
    changes = Fields(bias=bias, bias_columns=others, temperature=umbrellas.temperature, kinds="window")
    return finished(ensemble, notes, changes)
