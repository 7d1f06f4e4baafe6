"""The model that users hold: its profiles, and with them rates, simulation, a summary and a file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import kinetics
from ..dynamics import Dynamics, Posterior, simulation
from ..dynamics.integrators import Integrator
from ..ensemble import Ensemble, HarmonicBias, RecordedBias
from ..ensemble.bias import scaled_bias
from ..ensemble.ensemble import without_copies
from ..ensemble.fields import biases_of
from ..errors import InputError, positive, whole
from ..kinetics import Passage, PathTime, RateConstants, RateTheory, constants
from ..kinetics.constants import CoreSets, GivenStates, RateData
from ..kinetics.measured import measured_passage
from ..kinetics.passage import RateMethod
from ..kinetics.regions import Place, format_position
from ..runtime import progress
from ..runtime.files import PathLike
from ..runtime.threads import serial_blas
from ..units import EnergyUnit, thermal_energy, to_degrees
from . import storage, summary
from .interpolation import Memory, dynamics_from_profiles
from .profiles import Profiles


@dataclass(frozen=True, eq=False, repr=False)
class Model(Profiles):
    """An immutable Langevin model of one or two CVs, from `fit`, `load_model` or `Model.from_profiles`.

    Profiles take positions in the units of the CVs: any array for one CV, (..., 2) for two. Where the data never
    went they return NaN and issue an `UnsampledWarning`. Errors are one standard error, and the whole that can be
    seen: the statistical error, and the spread over the models that the data cannot tell apart.

    Attributes
    ----------
    names, units : tuple of str
    temperature : float or None
        In K. Without it kT is 1, and masses are in ps^2 per squared unit of the CV.
    basins : (float, float) or None
        Those of the ensemble.
    record : FitRecord or None
        How the model was fitted.
    measured : Measurement
        The profile and the times that the runs give with no model. The free energy is held to that profile.
    vibrations : Vibrations or None
        What makes the `effective_mass` larger than the bare `mass`.
    free_fit : Posterior or None
        The equations as they were fitted before a measured profile held them.

    Examples
    --------
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> round(model.states.b, 1), model.n_cvs, model.memory
    (1.0, 1, 0)
    """

    @classmethod
    def from_profiles(
        cls,
        grid: ArrayLike,
        free_energy: ArrayLike,
        friction: ArrayLike,
        mass: ArrayLike,
        *,
        temperature: float | None = None,
        period: float | None = None,
        memory: Memory = (),
        name: str = "q",
        unit: str = "",
    ) -> "Model":
        """Build a model of one CV from known profiles.

        Parameters
        ----------
        grid : array
            Rising values of the CV. Runs turn around at its ends, unless there is a `period`.
        free_energy, friction, mass : number, or one for each point of the grid
            In kT, in 1/ps (the instantaneous part), and in the unit that `temperature` sets.
        memory : MemoryKernel, MemoryModes, or a sequence of MemoryMode or of (amplitude, time)
            A pair adds ``amplitude * exp(-t / time)`` to the kernel. A kernel is first fitted by its `modes`. Their
            instantaneous part adds to `friction`, so give a friction of 0 with either.

        Returns
        -------
        Model
            Its profiles have no errors.

        Examples
        --------
        >>> import numpy as np
        >>> import mdlangevin as ml
        >>> grid = np.linspace(-1.5, 1.5, 61)
        >>> ml.Model.from_profiles(grid, 4 * (grid**2 - 1) ** 2, friction=5, mass=1)
        <Langevin model of q, from given profiles>
        """
        temperature = None if temperature is None else positive(temperature, "the temperature")
        masses = np.reshape([positive(value, "the mass") for value in np.ravel(mass)], np.shape(mass))
        dynamics = dynamics_from_profiles(
            grid, free_energy, friction, thermal_energy(temperature) / masses, period, memory
        )
        return cls(Posterior(dynamics), (name,), (unit,), temperature)

    def completed(self, ensemble: Ensemble) -> Ensemble:
        """Return an ensemble with the model's temperature and, if it is the fitted one, with the fit's bias.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([0, 1, 2, 3], 0, friction=5, mass=12, temperature=300)
        >>> model.completed(ml.Ensemble([[1.0, 1.1]], dt=0.1)).temperature
        300.0
        """
        fitted = self.record is not None and self.record.digest == ensemble.digest()
        bias = self.record.bias if self.record and fitted else ensemble.bias
        from_a_file = any(isinstance(one, RecordedBias) and not len(one.force) for one in bias or ())
        if from_a_file and not (bias := ensemble.bias):
            raise InputError(f"{ensemble.source}: the model was fitted under recorded biases; give them to the runs")
        temperature = self.temperature if fitted else self.temperature or ensemble.temperature
        same = (bias, temperature) == (ensemble.bias, ensemble.temperature)
        return ensemble if same else ensemble.replace(bias=bias, temperature=temperature)

    def in_degrees(self) -> "Model":
        """Return the same model, with the CVs that are angles in degrees.

        Returns
        -------
        Model

        Examples
        --------
        >>> import mdlangevin as ml
        >>> model = ml.Model.from_profiles([0, 1, 2, 3], 0, friction=5, mass=1, unit="rad")
        >>> model.in_degrees().units
        ('deg',)
        """
        factors, units = to_degrees(self.units, self.periods)
        scale, record = np.array(factors), self.record

        def scaled(dynamics: Dynamics) -> Dynamics:
            return dynamics.with_domain(dynamics.domain.scaled(scale))

        posterior, free_fit = self.posterior.mapped(scaled), self.free_fit and self.free_fit.mapped(scaled)
        profile, rates = self.measured.profile, self.measured.rates
        paths, symmetry = self.measured.paths, self.measured.symmetry
        measured = replace(
            self.measured,
            profile=profile and replace(profile, domain=profile.domain.scaled(scale)),
            rates=rates and replace(rates, starts=rates.starts * scale, ends=rates.ends * scale),
            paths=paths and replace(paths, centres=paths.centres * scale, radii=paths.radii * scale),
            symmetry=symmetry and replace(symmetry, mirror=symmetry.mirror and symmetry.mirror * factors[0]),
        )
        if record:
            area, lags = float(scale.prod() ** (2 / len(scale))), record.lags
            record = replace(
                record,
                noise=tuple((scale * record.noise).tolist()),
                bias=record.bias and tuple(scaled_bias(bias, scale.squeeze()) for bias in record.bias),
                lags=lags and replace(lags, diffusion=tuple(value * area for value in lags.diffusion)),
            )
        basins = self.basins and (self.basins[0] * factors[0], self.basins[1] * factors[0])
        return replace(
            self, posterior=posterior, units=units, basins=basins, record=record, measured=measured, free_fit=free_fit
        )

    def mfpt(
        self,
        start: Place | None = None,
        end: Place | None = None,
        *,
        method: RateMethod = "auto",
        precision: float = 0.015,
        seed: int = 0,
    ) -> Passage:
        """Return the mean time in ps from `start`, with thermal velocities, to first reaching `end`.

        Parameters
        ----------
        start, end : position or Region, optional
            By default those of `transitions`, from A to B. For two CVs a position as the end means an ellipse
            around it with half-axes of 8 % of the sampled range.
        method : {"auto", "flux", "brute"}
            "auto" takes the measured time if the runs give one, scaled by the model to these ends. Otherwise it runs
            the model: by reactive flux if a well on the way is 5 kT deep, and else by brute force. Diffusion along
            one CV needs no runs. "flux" and "brute" always give the model's own time.
        precision : float
            The relative error of the simulation to aim for, within a fixed budget of steps. The result's
            `simulation_error` is what was reached.

        Returns
        -------
        Passage
            The time in ps, with its error, its `source`, its `rate` in 1/ps and the transmission coefficient.

        References
        ----------
        D. Chandler, J. Chem. Phys. 68, 2959 (1978), https://doi.org/10.1063/1.436049

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> passage = model.mfpt(-1.0, 1.0, precision=0.05)
        >>> passage.method, bool(600 < passage.value < 1200)
        ('flux', True)
        """
        (start, end), seed = self.transitions(start, end)[0], whole(seed, "the seed", 0)
        precision, rates = positive(precision, "the precision"), self.measured.rates if method == "auto" else None
        if rates and (found := measured_passage(self.posterior, rates, start, end, precision, seed, self.has_dynamics)):
            return found
        self._need_dynamics("passage time, as too few passages were counted")
        found = kinetics.first_passage(self.posterior, start, end, method, precision, seed)
        return replace(found, source="both") if self.measured.profile else found

    def rate_constants(
        self,
        states: GivenStates | None = None,
        *,
        runs: Ensemble | None = None,
        precision: float = 0.015,
        seed: int = 0,
    ) -> RateConstants:
        """Return the populations of states and the rate constants between them, with detailed balance.

        A rate constant is the passages from one state to another, over the time in which the first was the last one
        visited. It exceeds one over `mfpt` where passages fly straight back.

        Parameters
        ----------
        states : dict, optional
            A `Region`, or a list of them, for each name. By default the wells: "A" and "B" are those of `states` and
            reach to any `basins`, and others that are 2 kT deep follow as "C" and so on.
        runs : Ensemble, optional
            Passages are counted in its runs at equilibrium, or else the flux is that of its shots. Without it, or if
            it has too few, they are the model's, scaled by the measurement that the model has stored.
        precision, seed
            Of the model's runs, as for `mfpt`.

        Returns
        -------
        RateConstants
            ``rates["A", "B"]`` is in 1/ps.

        References
        ----------
        N.-V. Buchete and G. Hummer, J. Phys. Chem. B 112, 6057 (2008), https://doi.org/10.1021/jp0761665

        Examples
        --------
        >>> import mdlangevin as ml
        >>> from mdlangevin import examples
        >>> states = {"left": ml.Region(-1, 0.3), "right": ml.Region(1, 0.3)}
        >>> rates = examples.double_well().rate_constants(states, precision=0.05)
        >>> bool(600 < 1 / rates["left", "right"].value < 1200)
        True
        """
        with self._kinetics("rate constants", runs, precision, seed) as (data, precision, seed):
            return constants.rate_constants(data, self._core_sets(states), precision, seed)

    def transition_path_time(
        self,
        a: Place | None = None,
        b: Place | None = None,
        *,
        runs: Ensemble | None = None,
        precision: float = 0.015,
        seed: int = 0,
    ) -> PathTime:
        """Return the mean time from last leaving `a` to first reaching `b`, and its distribution.

        If most paths go directly, those by way of a third well are left out.

        Parameters
        ----------
        a, b : Region, optional
            By default the states A and B of `rate_constants`. Along one CV, a number is the border of a state.
        runs : Ensemble, optional
            The paths are those of its runs at equilibrium, or its reactive shots with the weights that undo their
            bias towards slow paths. Without it, or if it has too few, they are the model's, scaled by the path time
            that the model has stored.
        precision, seed
            Of the model's runs, as for `mfpt`.

        Returns
        -------
        PathTime
            The mean in ps, with the `durations` and `weights` of the paths.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> paths = examples.volterra_model().transition_path_time(-0.7, 0.7, runs=examples.long_run())
        >>> paths.method, paths.unit
        ('count', 'ps')
        """
        if (a is None) != (b is None):
            raise InputError("a transition path joins two states; give both, or neither for the main ones")
        with self._kinetics("transition paths", runs, precision, seed) as (data, precision, seed):
            pair = self._core_sets(None if a is None or b is None else {"a": a, "b": b})
            if a is not None and len(pair.owners) > 2:
                raise InputError("each end of a transition path is one Region; ask for one pair at a time")
            return constants.path_time(data, pair.select([0, 1]), precision, seed)

    def rate_theory(
        self,
        start: str | None = None,
        end: str | None = None,
        *,
        states: GivenStates | None = None,
        runs: Ensemble | None = None,
        precision: float = 0.015,
        seed: int = 0,
    ) -> RateTheory:
        """Return the transition-state rate along one CV, and the transmission by theory, model and measurement.

        Parameters
        ----------
        start, end : str, optional
            The names of two neighbouring states; by default the first two.
        states, runs, precision, seed
            As for `rate_constants`. The start and the end must each be one region.

        Returns
        -------
        RateTheory
            With rates in 1/ps and frequencies in rad/ps, all for the bare mass.

        References
        ----------
        H. A. Kramers, Physica 7, 284 (1940), https://doi.org/10.1016/S0031-8914(40)90098-2

        R. F. Grote and J. T. Hynes, J. Chem. Phys. 73, 2715 (1980), https://doi.org/10.1063/1.440485

        Examples
        --------
        >>> from mdlangevin import examples
        >>> theory = examples.double_well().rate_theory("B", "A", precision=0.05)
        >>> bool(abs(theory.model.value - theory.kramers.value) < 0.1)
        True
        """
        self._need_dynamics("rate theory")
        if not (self.has_rates or self.overdamped):
            raise InputError(
                "the model's frames show no inertia, so it has no mass for a rate theory; save more frames"
            )
        with self._kinetics("rate theories", runs, precision, seed) as (data, precision, seed):
            return constants.rate_theory(data, self._core_sets(states), start, end, precision, seed)

    def _core_sets(self, states: GivenStates | None) -> CoreSets:
        if states is None:
            return CoreSets.of_wells(self.dynamics, self.states, self.basins)
        return CoreSets.named(self.dynamics, states)

    @contextmanager
    def _kinetics(
        self, wanted: str, runs: Ensemble | None, precision: float, seed: int
    ) -> Iterator[tuple[RateData, float, int]]:
        """Yield what the kinetics between states rest on, and the checked settings of the model's runs."""
        if runs is not None:
            if not isinstance(runs, Ensemble):
                raise InputError(f"the runs must be an Ensemble, not {type(runs).__name__}")
            units = all(
                not (ours and theirs) or ours == theirs for ours, theirs in zip(self.units, runs.units, strict=False)
            )
            periods = [[period or 0.0 for period in each.periods] for each in (self, runs)]
            if runs.n_cvs != self.n_cvs or not units or not np.allclose(periods[0], periods[1], rtol=1e-3):
                raise InputError(f"{runs.source}: its CVs differ from the model's in their number, unit or period")
            if runs.temperature and self.temperature and abs(runs.temperature / self.temperature - 1) > 1e-3:
                raise InputError(f"{runs.source}: it is at {runs.temperature:g} K, the model at {self.temperature:g} K")
            runs = without_copies(self.completed(runs))[0]
        settings = positive(precision, "the precision"), whole(seed, "the seed", 0)
        with serial_blas(), progress.Progress():
            progress.stage(f"working out the {wanted}")
            data = RateData(self.posterior, self.measured, self.has_dynamics)
            yield data.with_runs(runs) if runs else data, *settings

    def _need_dynamics(self, wanted: str) -> None:
        if self.record and not self.has_dynamics:
            raise InputError(
                f"{self.record.source}: the model holds a profile alone and gives no {wanted}; add shots from the top, "
                "with frames close enough to show the motion"
            )

    def transitions(
        self, start: Place | None = None, end: Place | None = None
    ) -> tuple[tuple[Place, Place], tuple[Place, Place]]:
        """Return (start, end) of a passage and of the way back, with the places that are not named filled in.

        By default it goes from well A to the border of basin B, or to well B if there are no basins.

        Returns
        -------
        (start, end), (start, end)
            Positions in the units of the CVs, or the regions that were given.

        Examples
        --------
        >>> import numpy as np
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> np.round(model.transitions(), 1).tolist()
        [[-1.0, 1.0], [1.0, -1.0]]
        """
        return kinetics.transitions(self.dynamics.domain, self.states, self.basins, start, end)

    def committor(
        self,
        q: ArrayLike,
        a: Place | None = None,
        b: Place | None = None,
        *,
        runs: int = 2000,
        seed: int = 0,
    ) -> np.ndarray:
        """Return the chance to reach `b` before `a`.

        Parameters
        ----------
        q : array_like
            Positions, in the units of the CVs.
        a, b : position or Region, optional
            By default the ends of `transitions`.
        runs : int
            From each position, with thermal velocities.
        seed : int

        Returns
        -------
        ndarray
            A probability for each position.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.committor([-0.9, 0.0, 0.9]).round(1).tolist()
        [0.0, 0.5, 1.0]
        """
        self._need_dynamics("committor")
        first, second = self.transitions()[1][1] if a is None else a, self.transitions()[0][1] if b is None else b
        runs, seed = whole(runs, "the number of runs", 1, 10**7), whole(seed, "the seed", 0)
        with progress.Progress():
            progress.stage("running the model for the committor")
            return self._profile(lambda dynamics, at: kinetics.committor(dynamics, at, first, second, runs, seed), q)

    def simulate(
        self,
        starts: ArrayLike,
        n_frames: int,
        dt: float,
        seed: int = 0,
        *,
        integrator: Integrator = "baoab",
        step: float | None = None,
        bias: Sequence[HarmonicBias | None] | None = None,
    ) -> Ensemble:
        """Run the model from each start with thermal velocities. Runs turn around where the data end.

        Parameters
        ----------
        starts : array_like
            Positions, in the units of the CVs.
        n_frames, dt : int, float
            Frames in each run, the start included, and their spacing in ps.
        seed : int
            It fixes the result, whatever the number of threads.
        integrator : {"baoab", "vec", "euler"}
        step : float, optional
            The longest time step; by default one that suits the model and the integrator.
        bias : one HarmonicBias or None for each run, optional

        Returns
        -------
        Ensemble
            One run for each start, in the units of the CVs.

        References
        ----------
        B. Leimkuhler and C. Matthews, Appl. Math. Res. Express 2013, 34 (2013), https://doi.org/10.1093/amrx/abs010

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.simulate([0.0, 0.1], n_frames=50, dt=0.02)
        <Ensemble of q: 2 runs, 100 frames, dt 0.02 ps>
        """
        self._need_dynamics("runs")
        positions, domain = self._positions(starts)[0], self.dynamics.domain
        if not len(positions) or not self.sampled(starts).all():
            low, high = map(format_position, self.range)
            raise InputError(f"runs need starts where the data went, between {low} and {high}")
        if callable(bias) or any(not isinstance(one, HarmonicBias | None) for one in bias or ()):
            raise InputError("a model can be run only under static umbrellas, each a HarmonicBias")
        empty = Ensemble(
            positions[:, None],
            dt,
            self.periods,
            names=self.names,
            units=self.units,
            temperature=self.temperature,
            basins=self.basins,
            bias=bias,
        )
        runs = simulation.simulate(
            self.dynamics,
            positions,
            whole(n_frames, "the number of frames", 1),
            empty.dt,
            whole(seed, "the seed", 0),
            integrator=integrator,
            step=None if step is None else positive(step, "the time step"),
            biases=domain.umbrellas(biases_of(empty), self.temperature),
        )
        for axis in np.flatnonzero(domain.periodic):
            runs[..., axis] -= np.floor(domain.to_unit(runs)[..., axis]) * domain.width[axis]
        return empty.replace(runs=runs)

    def save(self, path: PathLike) -> None:
        """Write a versioned JSON file, which `load_model` opens.

        Examples
        --------
        >>> import tempfile
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.json")
        """
        storage.write_model(path, self)

    def summary(self, *, unit: EnergyUnit = "kT") -> str:
        """Return the key numbers, and what the fit chose and why.

        Returns
        -------
        str
            With energies in `unit` and times in ps.

        Examples
        --------
        >>> from mdlangevin import examples
        >>> model = examples.double_well()
        >>> model.summary().splitlines()[0]
        'Langevin model of q, from given profiles'
        """
        return summary.as_text(self, unit)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<{summary.title(self)}>"

    def _repr_html_(self) -> str:
        choices = [("Chosen", choice) for choice in self.record.choices] if self.record else []
        return summary.html_table(summary.title(self), summary.key_rows(self) + choices)


def load_model(path: PathLike) -> Model:
    """Open a file written by `Model.save`, in this or an earlier release.

    Returns
    -------
    Model

    Examples
    --------
    >>> import tempfile
    >>> import mdlangevin as ml
    >>> from mdlangevin import examples
    >>> model = examples.double_well()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.json")
    ...     ml.load_model(f"{folder}/model.json")
    <Langevin model of q, from given profiles>
    """
    return Model(**vars(storage.read_model(path)))
