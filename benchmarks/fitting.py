"""Speed of the fits beside SFI 2 on the same 100,000 frames, in one run.

Run ``python benchmarks/fitting.py`` after ``pip install stochasticforceinference``. Both sides are timed warm, after a
first call that compiles. SFI is given the exact form of the force (a cubic in q, plus v); mdlangevin is told nothing.
"""

from importlib.metadata import version

import numpy as np
from SFI import TrajectoryCollection, UnderdampedLangevinInference
from SFI.bases import V, monomials_up_to
from timing import best_of, header, row

import mdlangevin as ml
from mdlangevin.runtime.threads import thread_count

RUNS, FRAMES, DT = 500, 200, 0.01


def main() -> None:
    """Print the comparisons."""
    grid = np.linspace(-2, 2, 201)
    shots = ml.Model.from_profiles(grid, 10 * (grid**2 - 1) ** 2, 5, 1).simulate(np.zeros(RUNS), FRAMES, DT, step=2e-4)
    collection = TrajectoryCollection.from_arrays(X=np.transpose(shots.runs)[:, :, None], dt=DT)
    basis = monomials_up_to(order=3, dim=1, rank="vector") & V(dim=1)

    def likelihood() -> None:
        peer = UnderdampedLangevinInference(collection)
        peer.infer_force(basis)
        np.asarray(peer.force_coefficients)

    ready = [UnderdampedLangevinInference(collection) for _ in range(4)]  # each infers only once
    for peer in ready:
        peer.compute_diffusion_constant()

    def linear() -> None:
        peer = ready.pop()
        peer.infer_force_linear(basis)
        np.asarray(peer.force_coefficients)

    def ours(**options: object) -> float:
        return best_of(lambda: ml.fit(shots, progress=False, **options).free_energy_difference(-1, 0))

    times = [ours(), ours(tau=DT), ours(method="corrected", mass=1), ours(method="corrected")]
    slow, quick = best_of(likelihood, 3), best_of(linear, len(ready))
    print(f"{thread_count()} cores, SFI {version('stochasticforceinference')}\n")
    header()
    row("default fit, with error bars", times[0], "`infer_force`", slow)
    row("the same, with tau fixed at the frame spacing", times[1], "`infer_force`", slow)
    row("corrected fit, mass given", times[2], "`infer_force_linear`", quick)
    row("corrected fit, mass fitted", times[3], "`infer_force_linear`", quick)


if __name__ == "__main__":
    main()
