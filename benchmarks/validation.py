"""The figures of the validation page. Run ``python -m benchmarks.validation`` from the top of the repository."""

import time
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np

import mdlangevin as ml
from mdlangevin import data
from tests import known
from tests.answers import brute_force_time

Table = Iterator[tuple[object, ...]]
SEED = 0


def fit(ensemble: ml.Ensemble, *arguments: object, **options: object) -> ml.Model:
    """Fit quietly."""
    return ml.fit(ensemble, *arguments, progress=False, **options)


def friction(model: ml.Model, place: float) -> ml.Estimate:
    """Return the friction with its error."""
    return ml.Estimate(model.friction(place), model.friction_error(place))


def papers_table() -> Table:
    """The paper's friction table."""
    yield "tau (ps)", "estimator", "paper", "here", "barrier"
    shots = known.double_well(500, 2, 0.001, SEED)
    rows = [(0.001, "uncorrected", 2.97), (0.001, "corrected", 4.92), (0.005, "corrected", 4.73)]
    for tau, method, paper in [*rows, (0.01, "corrected", 4.50), (0.02, "corrected", 4.17), (0.04, "corrected", 3.81)]:
        model = fit(shots, tau, method, "constant", mass=1)
        yield tau, method, paper, friction(model, 0), model.free_energy_difference(-1, 0)


def marginal() -> Table:
    """The marginal likelihood across tau."""
    yield "tau (ps)", "friction (1/ps)", "barrier", "mass, if it is fitted"
    shots = known.double_well(2000, 2, 0.01, SEED)
    rounded = known.transformed(shots, lambda run: np.round(run / 0.005) * 0.005)
    for label, ensemble, tau in [
        *((tau, shots, tau) for tau in (0.01, 0.02, 0.04, 0.1, 0.2)),
        ("0.01, rounded", rounded, 0.01),
    ]:
        model, free = fit(ensemble, tau, mass=1), fit(ensemble, tau)
        yield label, friction(model, 0), model.free_energy_difference(-1, 0), ml.Estimate(free.mass, free.mass_error(0))


def other_models() -> Table:
    """Other known models, with no options."""
    yield "model", "quantity", "truth", "found"
    bump = fit(known.double_well(2000, 2, 0.04, SEED, bump=5))
    yield "friction bump", "friction in a well; at the top", "5; 10", f"{friction(bump, -1)}; {friction(bump, 0)}"
    angles = np.linspace(-np.pi, np.pi, 100)
    yield (
        "torsion",
        "rms (kT)",
        0,
        f"{known.rms(fit(known.torsion(2000, 2, 0.04, SEED)), angles, known.torsion_energy(angles)):.2f}",
    )
    memory = fit(known.with_memory(500, 3, 0.04, SEED))
    yield (
        "memory",
        "modes; friction; barrier",
        "2; 5; 10",
        f"{memory.memory}; {friction(memory, 0)}; {memory.free_energy_difference(-1, 0)}",
    )
    kernel = ml.memory_kernel(known.with_memory(20, 500, 0.005, SEED), 3.0)
    worst = np.abs(kernel.values / known.kernel(kernel.time) - 1)[kernel.time <= 0.1].max()
    integral = ml.Estimate(kernel.integral[-1], kernel.integral_error[-1])
    yield "memory, Volterra", "worst error to 0.1 ps; integral to 3 ps", "0; 4.95", f"{worst:.1%}; {integral}"
    shots, q = known.double_well(2000, 2, 0.04, SEED), np.linspace(-1.25, 1.25, 51)
    bent = fit(known.transformed(shots, lambda run: run + 0.2 * run**3))
    gap = known.rms(bent, q + 0.2 * q**3, known.double_well_energy(q) + np.log(1 + 0.6 * q**2))
    ratio = bent.mfpt(-1.2, 1.2).value / fit(shots).mfpt(-1, 1).value
    yield (
        "seen through q + 0.2 q³",
        "rms (kT); friction; time over that in q",
        "0; 5; 1",
        f"{gap:.2f}; {friction(bent, 0)}; {ratio:.2f}",
    )
    shots = known.valley(1000, 2, 0.04, SEED)
    plane, visited, start = fit(shots), np.concatenate(shots.runs), time.perf_counter()
    fit(shots)
    seconds, worst = time.perf_counter() - start, np.abs(plane.friction([0, 0]) - known.FRICTION_MATRIX).max()
    gap = known.rms(plane, visited, known.valley_energy(visited))
    yield f"two CVs ({seconds:.0f} s)", "rms (kT); worst friction entry's error", "0; 0", f"{gap:.2f}; {worst:.2f}"
    for gamma in (5, 0.3):
        yield (
            f"true double well, friction {gamma}",
            "time from -1 to 1 (ps)",
            brute_force_time(gamma),
            known.true_double_well(friction=gamma).mfpt(-1, 1),
        )


def error_bars() -> Table:
    """Error bars, choices and verdicts over 200 data sets."""
    tally: Counter[str] = Counter()
    for seed in range(200):
        shots = known.double_well(200, 2, 0.04, seed)
        model = fit(shots)
        barrier, gamma = model.free_energy_difference(-1, 0), friction(model, 0)
        tally["the barrier's 95 % interval holds the truth"] += abs(barrier.value - 10) < 1.96 * barrier.error
        tally["the friction's does"] += abs(gamma.value - 5) < 1.96 * gamma.error
        tally["no memory is chosen"] += model.memory == 0
        tally['the verdict is "good"'] += ml.diagnose(model, shots).verdict == "good"
    yield "", "share of data sets"
    yield from ((what, f"{count / 200:.1%}") for what, count in tally.items())


def c60() -> Table:
    """Real MD against umbrella sampling."""
    yield "data", "fit", "tau (ps)", "hidden", "barrier", "rms (kT)", "time to 1.32 nm (ns)", "verdict"
    table = np.loadtxt(data.path("reference_profile"))
    reference = table[(table[:, 0] >= 0.96) & (table[:, 0] <= 1.45), :2].T
    heavy, real = (ml.read(data.path(f"{masses}_shots")) for masses in ("heavy", "real"))
    windows = ml.read_windows("data/c60/umbrella/windows.txt", begin=10, temperature=300)
    for name, ensemble, label, options in [
        ("heavy", heavy, "automatic", {}),
        ("heavy", heavy, "mass fitted", {"mass": "fit"}),
        ("heavy", heavy, "corrected", {"method": "corrected", "tau": 0.5}),
        ("real", real, "automatic", {}),
        ("real", real, "mass fitted", {"mass": "fit"}),
        ("real", real, "corrected", {"method": "corrected", "tau": 0.2}),
        ("windows", windows, "automatic", {}),
    ]:
        model = fit(ensemble, **options)
        passage, verdict = model.mfpt(0.995, 1.32), ml.diagnose(model, ensemble).overall
        numbers = model.free_energy_difference(0.995, 1.2), f"{known.rms(model, *reference):.2f}"
        yield (
            name,
            label,
            f"{model.tau:g}",
            model.memory,
            *numbers,
            ml.Estimate(passage.value / 1e3, passage.error / 1e3),
            verdict,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    for make in (papers_table, marginal, other_models, error_bars, c60):
        print(f"\n{make.__doc__}\n")
        for number, cells in enumerate(make()):
            print(
                "| " + " | ".join(map(str, cells)) + " |" + ("" if number else "\n" + "|---" * len(cells) + "|"),
                flush=True,
            )
