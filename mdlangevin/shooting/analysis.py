"""The MDAnalysis analysis that projects shots on CVs.

A shot is a forward and a backward half that start from one configuration with opposite velocities. Each half is a
run forward in its own time, and the two are one statistical sample. All shots are kept: a fit to the reactive ones
alone is conditioned on the outcome, and biased.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from MDAnalysis import AtomGroup
from MDAnalysis.analysis.backends import BackendBase
from MDAnalysis.analysis.base import AnalysisBase
from MDAnalysis.analysis.results import Results

from ..cvs import Featurizer
from ..cvs.groups import described, universe_of
from ..ensemble import Ensemble, checked_basins
from ..errors import InputError, positive
from ..io.biases import BiasReader, ForceFiles
from ..io.paths import expand, listed
from ..io.progress import FileProgress
from ..io.runs import announce, nothing_readable
from ..io.topology import Index, index_groups
from ..io.tpr import system_of
from ..io.trajectory import FrameChoice
from ..runtime.files import PathLike
from ..runtime.jit import reliable_interrupt
from .backend import BackendName, Placement, placement_of, project_all
from .cache import ProjectionCache
from .mass import Frozen, MassEstimator
from .outcomes import outcomes, transition_paths
from .projection import Projector, transformations_of
from .runs import ProjectedRun, assumptions_about, gather_runs, join_pieces
from .sources import Files, runs_of, stated_spacing

if TYPE_CHECKING:
    from distributed import Client


class ShootingAnalysis(AnalysisBase):
    """Project the trajectories of many shots on one or more CVs.

    Unlike most MDAnalysis analyses, it has no ``_single_frame``. It does not step a Universe through one trajectory:
    it reads many files at once, in blocks of frames, and decodes only the atoms of the CVs, which is where its speed
    comes from. A file from the cache is not read at all. To compute something of your own in every frame, add a
    `CustomCV` to the CVs. A subclass may define ``_prepare``, which is called before the files are read, and
    ``_conclude``, which is called once `results` is filled. `run` refuses one that defines ``_single_frame``.

    Parameters
    ----------
    cv : Featurizer, or a sequence of them
    files : path, glob, or a sequence of them
        Each file is a run, but for the ``.partNNNN`` pieces of one. Names that differ only in ``fwd`` and ``bwd`` (or
        the like) are the halves of a shot. `mdtraj.Trajectory` objects also serve. By default the files of the CV's
        Universe. The Universe's transformations are applied to them all, and the format and options of its reader to
        those with the same ending.
    basins : (float, float), optional
        Along the first CV: A lies below the first value and B above the second.
    dt : float, optional
        The frame spacing in ps, for files without times or to override theirs.
    begin : float
        The ps to drop from the start of each run.
    temperature : float, optional
        In K; it travels with the ensemble.
    stored : AtomGroup or str, optional
        The atoms that the files hold, if these are fewer than the topology's and cannot be inferred.
    index : path or mapping, optional
        Index groups, by whose names `stored` can be given.
    workers : int
        Local processes. With 1, the built-in CVs still use every core on xtc and trr files, in threads.
    scheduler : str, optional
        The address of a dask.distributed scheduler whose workers see the files.
    client : distributed.Client, optional
    cache : path, optional
        A folder for finished files, from which an interrupted analysis resumes.
    skip_unreadable : bool
        Leave out, with a warning, the files that cannot be read.
    verbose : bool, optional
        Whether to show progress. By default it is shown once the work has taken a second.
    forces : path, glob, a sequence of them, or False
        The pullf file of each steered run, in order. By default it is looked for beside the trajectory; False reads
        none. Frames and forces are matched by time, and each pull coordinate that acts must be one of the CVs.
    frozen : AtomGroup, str, ndarray of bool, or False
        The atoms that the runs held still, or for each atom and axis (atoms, 3) whether it was held. They add nothing
        to the inverse mass of the CVs. By default the freeze groups of the tpr; False says that there are none.

    Attributes
    ----------
    results.ensemble : Ensemble
        In the CVs' units (nm, rad) and ps. A CV with `each` gives runs for every copy: by file, then by copy.
    results.copies : ndarray of int
        For each run, the copy that it follows; see `Featurizer.groups_of`.
    results.skipped : list of str
        The files that were left out as unreadable.
    results.n_reused : int
        The files that came from the cache.
    results.outcomes : ndarray of str
        For each run "A", "B" or "uncommitted". This and the following are None without basins.
    results.acceptance : float
        The share of the two-way shots whose halves went to different basins.
    results.committor, results.committor_error : float
        The probability of reaching B first from the shooting points, and its standard error.
    results.transition_paths : list of ndarray
        The reactive shots, joined from A to B.
    results.shots : Outcomes
        The same for each run and each shot.
    frames, times : ndarray
        The index in its file and the time in ps of every frame that was analysed, in the order of the runs.
    n_frames : int
        Their number. A frame counts once, however many copies the CVs have.

    Examples
    --------
    >>> import mdlangevin as ml
    >>> cv = ml.ComDistance(*ml.load_universe("data/c60/heavy_c60_only.tpr").residues)
    >>> shot = ml.ShootingAnalysis(cv, "data/c60/heavy/shot000_*.xtc").run(start=2, stop=8, step=2)
    >>> shot.results.ensemble
    <Ensemble of distance: 2 runs, 6 frames, dt 1 ps>
    >>> shot.frames
    array([2, 4, 6, 2, 4, 6])
    """

    _analysis_algorithm_is_parallelizable = True

    @classmethod
    def get_supported_backends(cls) -> tuple[str, ...]:
        """Return the names that `run` takes as its backend.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> ShootingAnalysis.get_supported_backends()
        ('serial', 'multiprocessing', 'dask')
        """
        return "serial", "multiprocessing", "dask"

    def __init__(
        self,
        cv: Featurizer | Sequence[Featurizer],
        files: Files = None,
        basins: Sequence[float] | None = None,
        *,
        dt: float | None = None,
        begin: float = 0.0,
        temperature: float | None = None,
        stored: AtomGroup | str | None = None,
        index: Index = None,
        workers: int = 1,
        scheduler: str | None = None,
        client: "Client | None" = None,
        cache: PathLike | None = None,
        skip_unreadable: bool = False,
        verbose: bool | None = None,
        forces: ForceFiles = None,
        frozen: Frozen = None,
    ) -> None:
        self.cvs: list[Featurizer] = list(cv) if isinstance(cv, Sequence) else [cv]
        if not self.cvs or not all(isinstance(one, Featurizer) for one in self.cvs):
            raise InputError(
                f"the CV must be a featurizer such as ComDistance or CustomCV, or a list of them, not {cv!r}"
            )
        self._universe = universe_of(self.cvs)
        super().__init__(getattr(self._universe, "trajectory", None), verbose=verbose)
        self.basins = None if basins is None else checked_basins(basins)
        self._file_notes: list[str] = []
        self._runs = runs_of(files, self._universe, self._file_notes)
        dt = stated_spacing(self._runs, self._universe, self._file_notes) if dt is None else dt
        self.dt = None if dt is None else positive(dt, "the frame spacing dt")
        self.begin = 0.0 if begin == 0 else positive(begin, "begin")
        self.temperature = None if temperature is None else positive(temperature, "the temperature")
        self._stored, self._index, self._frozen, self._verbose = stored, index_groups(index), frozen, verbose
        self._placement = Placement(workers, scheduler, client)
        self._cache_folder, self._skip_unreadable = cache, skip_unreadable
        self._forces = forces if forces is None or isinstance(forces, bool) else expand(forces, self._file_notes)

    def run(
        self,
        start: int | None = None,
        stop: int | None = None,
        step: int | None = None,
        frames: Iterable[int] | None = None,
        verbose: bool | None = None,
        n_workers: int | None = None,
        n_parts: int | None = None,
        backend: BackendName | BackendBase | None = None,
        *,
        unsupported_backend: bool = False,
        progressbar_kwargs: dict[str, Any] | None = None,
    ) -> Self:
        """Project the files and fill `results`. The numbers are the same with every backend.

        Parameters
        ----------
        start, stop, step : int, optional
            The frames to keep of each run. The others are not decoded.
        frames : sequence of int or of bool, optional
            The same as a list or a mask, in evenly spaced stretches. Each stretch becomes a run.
        verbose : bool, optional
        n_workers : int, optional
            Overrides `workers`.
        backend : str or BackendBase, optional
            "dask" uses the current `distributed.Client` if there is one, else local processes.
        n_parts, unsupported_backend
            Have no effect: the work is divided by file, and any backend serves.
        progressbar_kwargs : dict, optional
            For tqdm. Any but ``desc``, ``disable`` and ``delay`` ask for its bar, in a log file too.

        Returns
        -------
        ShootingAnalysis
            Itself.

        Examples
        --------
        >>> import mdlangevin as ml
        >>> cv = ml.Dihedral(ml.load_universe("data/butane/butane.tpr").atoms[:4])
        >>> analysis = ml.ShootingAnalysis(cv, "data/butane/shots/*.xtc").run(stop=10, verbose=False)
        >>> len(analysis.results.ensemble.runs[0])
        10
        """
        if type(self)._single_frame is not AnalysisBase._single_frame:
            raise InputError(
                f"{type(self).__name__} defines _single_frame, which would never be called: ShootingAnalysis reads "
                "blocks of frames. Compute a value for each frame with a CustomCV, and use the results in _conclude"
            )
        choice = FrameChoice.of(start, stop, step, frames)
        where = placement_of(backend, n_workers, self._placement)
        verbose = self._verbose if verbose is None else verbose
        notes = [*self._file_notes, *(note for cv in self.cvs for note in cv.notes), *_notes_on_resids(self.cvs)]
        total = sum(map(len, self._runs))
        self.results = Results()
        self._prepare()
        with reliable_interrupt(), FileProgress("projecting", total, "frames", verbose, progressbar_kwargs) as progress:
            names = [[source.name for source in run] for run in self._runs]
            biases = BiasReader(self._forces, names, self.temperature, notes)
            mass = MassEstimator(self.cvs, self._frozen, self._index)
            projector = Projector(self.cvs, mass.sampler, self._stored, self._index)
            projected = self._project(projector, mass, choice, where, progress, notes)
            progress.stage = "joining the runs and finding the mass"
            projected = [run.with_forces(self.cvs, biases) for run in projected]
            ensemble = self._join(projected, choice, biases, mass, notes)
            self._assign_basins(ensemble, notes)
            notes += _notes_on_constants(self.cvs, ensemble)
        ensemble.notes = tuple(dict.fromkeys(notes))
        self.results.ensemble = ensemble
        self.start, self.stop, self.step = self._bounds(choice, frames is not None)
        announce(ensemble.notes)
        self._conclude()
        return self

    def _project(
        self,
        projector: Projector,
        mass: MassEstimator,
        choice: FrameChoice,
        where: Placement | BackendBase,
        progress: FileProgress,
        notes: list[str],
    ) -> list[ProjectedRun]:
        """Return the runs that can be read, and hand their samples to `mass` as they arrive."""
        # Where a run is in pieces, which of their frames are chosen is known only once they are joined.
        enough = choice if not choice.listed else FrameChoice(stop=None if choice.counts_from_end else choice.stop)
        runs = [[run[0]._replace(choice=enough)] if len(run) == 1 else run for run in self._runs]
        sources = [source for run in runs for source in run]
        cache = ProjectionCache(self._cache_folder, projector, notes)
        projected, used, assumed = [], set(), defaultdict(list)
        with closing(project_all(sources, projector, cache, where, progress, notes)) as projections:
            for pieces in runs:
                arrived = [(source, next(projections)) for source in pieces]
                run, readable = join_pieces(arrived, self.dt, self._skip_unreadable, notes)
                if run is not None:
                    projected.append(run)
                for source, projection in readable:
                    used.add(source.name)
                    mass.add(projection.samples, projection.snapshots, projection.still)
                    for assumption in assumptions_about(source, projection, projector, self.dt):
                        assumed[assumption].append(source.name)
        if not projected:
            raise nothing_readable(notes)
        notes += [f"{listed(names, 3)}: {assumption}" for assumption, names in assumed.items()]
        self.results.skipped = [source.name for source in sources if source.name not in used]
        self.results.n_reused = cache.n_reused
        return projected

    def _join(
        self,
        projected: list[ProjectedRun],
        choice: FrameChoice,
        biases: BiasReader,
        mass: MassEstimator,
        notes: list[str],
    ) -> Ensemble:
        runs = gather_runs(projected, choice, self.dt, self.begin, notes)
        self.frames, self.times, self.n_frames = runs.frames, runs.times, len(runs.frames)
        self.results.copies = runs.copies
        return Ensemble(
            runs.values,
            runs.dt,
            period=[cv.period for cv in self.cvs],
            names=_distinct([cv.name for cv in self.cvs]),
            units=[cv.unit for cv in self.cvs],
            temperature=biases.finish(),
            shots=runs.shots,
            directions=runs.directions,
            origins=runs.origins,
            basins=self.basins,
            bias=runs.bias,
            bias_columns=biases.unread,
            bias_marks=biases.marks,
            topology_mass=mass.result(bool(transformations_of(self._universe)), notes),
        )

    def _bounds(self, choice: FrameChoice, is_list: bool) -> tuple[int | None, int | None, int | None]:
        """Return start, stop and step as AnalysisBase keeps them: as plain indices, here of the longest run."""
        if is_list:
            return None, None, None
        start = choice.start if choice.start >= 0 else int(self.frames.min())
        stop = int(self.frames.max()) + 1
        return start, choice.end if stop <= choice.end < stop + choice.step else stop, choice.step

    def _assign_basins(self, ensemble: Ensemble, notes: list[str]) -> None:
        results = self.results
        if self.basins is None:
            results.shots = results.outcomes = results.transition_paths = None
            results.acceptance = results.committor = results.committor_error = None
            return
        fate = results.shots = outcomes(ensemble)
        results.outcomes, results.transition_paths = fate.first_basin, transition_paths(ensemble)
        results.acceptance = fate.acceptance
        results.committor, results.committor_error = fate.committor, fate.committor_error
        if fate.all_reactive:
            notes.append(
                f"all {fate.n_two_way} shots are reactive; if the rejected ones were deleted, a fit to these is "
                "biased: keep every shot"
            )
        if (fate.entry == 0).all():
            notes.append(f"every run starts inside a basin; are the borders {self.basins} in the unit of the CV?")


def _notes_on_constants(cvs: list[Featurizer], ensemble: Ensemble) -> list[str]:
    """Return a note for each CV of the user's own that never changes."""
    return [
        f"the CV {cv.name!r} has the same value in every frame; does its code read positions that were copied "
        "beforehand, or those of a Universe that stands still?"
        for axis, cv in enumerate(cvs)
        if not cv.is_compiled and not any(np.ptp(run.reshape(len(run), -1)[:, axis]) for run in ensemble.runs)
    ]


def _notes_on_resids(cvs: Sequence[Featurizer]) -> list[str]:
    """Return a note if the residues of the CVs have other numbers in MDAnalysis than GROMACS gives them."""
    universe = cvs[0].universe
    if (system := system_of(universe)) is None:
        return []
    differs = system.resids != universe.residues.resids
    picks = [
        f"resid {listed(group.residues.resids.tolist(), 3)} is {described(group, system.resids)}"
        for cv in cvs
        for group in cv.groups_of()
        if differs[group.resindices].any()
    ]
    return [
        f"{universe.filename}: MDAnalysis counts a tpr's residues from {universe.residues.resids[0]}, and gmx and its "
        f"gro files number them otherwise. In their numbers, {'; '.join(dict.fromkeys(picks))}. If others were meant, "
        "select them by MDAnalysis's numbers, or by an index group"
    ] * bool(picks)


def _distinct(names: list[str]) -> list[str]:
    return [f"{name} {axis + 1}" if names.count(name) > 1 else name for axis, name in enumerate(names)]
