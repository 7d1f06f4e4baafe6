"""The default fit on real liquids against brute force, beside the paper's estimator and deeptime's Markov model.

Run ``python -m benchmarks.liquids [FOLDER ...]`` from the top of the repository, after ``pip install deeptime``. Each
folder is a case as the `regenerate` scripts of data/ write it; by default the shipped ones, with one set each.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import mdlangevin as ml
from tests.liquids import FOLDER, PEPTIDE, Liquid

from .timing import table_row

LAG = 1.0  # ps, of the Markov model: a quarter of a shot


def markov_model(liquid: Liquid, shots: ml.Ensemble) -> tuple[float, float, float]:
    """Return the barrier's deviation, the rms and the time ratio of a reversible Markov model on narrow cells."""
    from deeptime.markov import TransitionCountEstimator
    from deeptime.markov.msm import MaximumLikelihoodMSM

    width = abs(liquid.top - liquid.well) / 10
    cells = np.rint((np.array(shots.runs) - liquid.well) / width).astype(int)
    counts = TransitionCountEstimator(round(LAG / shots.dt), "sliding").fit_fetch(list(cells - cells.min()))
    chain = MaximumLikelihoodMSM(maxerr=1e-9).fit_fetch(counts.submodel_largest())
    places = liquid.well + width * (chain.count_model.state_symbols + cells.min())
    energy = np.interp([liquid.well, liquid.top, *liquid.positions], places, -np.log(chain.stationary_distribution))
    arrived = np.flatnonzero((places - liquid.end) * (liquid.end - liquid.well) >= 0)
    time = chain.mfpt([np.abs(places - liquid.well).argmin()], arrived) * shots.dt
    return energy[1] - energy[0] - liquid.barrier, np.std(energy[2:] - liquid.energy), time / (liquid.mfpt or np.nan)


def figures(liquid: Liquid, model: ml.Model) -> tuple[float, float, float]:
    """Return the same three of a Langevin model."""
    return liquid.deviations(model)[0].value, liquid.rms(model), liquid.time_ratio(model)


def averaged(rows: list[tuple[float, float, float]]) -> list[str]:
    """Return the mean deviation, the mean rms and the geometric mean of the time ratio, as text."""
    deviation, rms, ratio = np.transpose(rows)
    return [f"{deviation.mean():+.2f}", f"{rms.mean():.2f}", f"{np.exp(np.log(ratio).mean()):.2f}".replace("nan", "")]


def tally(words: Iterable[str]) -> str:
    """Return the verdict of all sets, or how many got each."""
    counts = Counter(words).most_common()
    return ", ".join(f"{count} {word}" if counts[1:] else word for word, count in counts)


def case_row(liquid: Liquid, kinds: list[str], sets: int, topology: bool, thin: int, peers: bool) -> list[str]:
    """Fit every set of one case, and return the cells of its row."""
    ours, scores, errors, diagnoses, paper, markov = [], [], [], [], [], []
    for index in range(sets):
        runs = liquid.ensemble(*kinds, index=index, topology=topology).cut(step=thin)
        model = ml.fit(runs, progress=False)
        ours.append(figures(liquid, model))
        scores.append([each.value / each.error for each in liquid.deviations(model)])
        errors.append(model.free_energy_difference(liquid.well, liquid.top).error)
        diagnoses.append(ml.diagnose(model, runs))
        if peers:
            paper.append(figures(liquid, ml.fit(runs, method="corrected", progress=False)))
            markov.append(markov_model(liquid, runs))
    z = ", ".join(f"{score:.1f}" for score in np.sqrt(np.mean(np.square(scores), axis=0)))
    others = [", ".join(filter(None, averaged(rows))) for rows in (paper, markov) if rows]
    words = [tally(getattr(one, name) for one in diagnoses) for name in ("profile_verdict", "kinetics_verdict")]
    return [liquid.folder.name, str(sets), *averaged(ours), f"{np.median(errors):.2f}", z, *words, *others]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folders", nargs="*", type=Path, default=[*sorted(file.parent for file in FOLDER.glob("*/*.json")), PEPTIDE]
    )
    parser.add_argument(
        "--data", nargs="+", default=["shots"], choices=["shots", "basins", "spread", "long", "windows"]
    )
    parser.add_argument("--no-mass", action="store_true", help="leave out the topology's mass")
    parser.add_argument("--thin", type=int, default=1, help="keep every so many frames")
    parser.add_argument("--sets", type=int, default=10)
    options = parser.parse_args()
    peers = options.data == ["shots"] and not options.no_mass and options.thin == 1
    head = ["case", "sets", "barrier (kT)", "rms (kT)", "time", "stated error (kT)", "z", "profile", "kinetics"]
    head += ["the paper's estimator", "Markov model"] * peers
    print("|", " | ".join(head), "|\n" + "|---" * len(head) + "|")
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    for liquid in (Liquid(folder.resolve()) for folder in options.folders):
        if sets := min(liquid.sets(*options.data), options.sets):
            table_row(*case_row(liquid, options.data, sets, not options.no_mass, options.thin, peers))


if __name__ == "__main__":
    main()
