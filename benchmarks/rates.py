"""Rate constants, path times and rate theories against known answers.

    python -m benchmarks.rates [FOLDER]

FOLDER is the case that `python -m data.liquids.regenerate butane_torsion` writes. It adds butane's path time.
"""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

import mdlangevin as ml
from tests import known
from tests.counting import BUTANE, TRANSFER, direct_count
from tests.liquids import FOLDER, Liquid


def table(head: list[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([head, ["---"] * len(head)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def long_runs() -> Iterator[Sequence[object]]:
    for name, dt, period, states in (("opls_butane", 0.02, 2 * np.pi, BUTANE), ("transfer", 0.008, None, TRANSFER)):
        runs = ml.Ensemble(np.load(FOLDER.parent / "long" / f"{name}.npy"), dt, period, temperature=300)
        model, (a, b) = ml.fit(runs, progress=False), list(states)[:2]
        found = [model.rate_constants(states, runs=given) for given in (runs, None)]
        for pair in ((a, b), (b, a)):
            yield name, "k from {} to {}".format(*pair), direct_count(runs, states, *pair)[0], *(k[pair] for k in found)
        paths = [model.transition_path_time(states[a], states[b], runs=given) for given in (runs, None)]
        yield name, "path time", direct_count(runs, states, a, b)[1], *paths


def theories() -> Iterator[Sequence[object]]:
    for friction, memory in ((20.0, []), (60.0, []), (0.0, [(400.0, 0.05)]), (0.3, [])):
        found = known.true_double_well(friction=friction, memory=memory).rate_theory(precision=0.01)
        kernel = " + ".join([f"{friction:g}/ps"] * bool(friction) + [f"{a:g} exp(-t/{t:g})" for a, t in memory])
        numbers = found.kramers.value, known.grote_hynes(friction + sum(a * t for a, t in memory))
        numbers += found.grote_hynes.value, known.grote_hynes(friction, memory)
        yield kernel, *map("{:.4f}".format, numbers), found.model, "yes" if found.low_friction else "no"


def shots_of_butane(folder: str) -> Iterator[Sequence[object]]:
    liquid = Liquid(Path(folder).absolute())
    runs = ml.Ensemble.concatenate([liquid.ensemble("shots", index=index) for index in range(liquid.sets("shots"))])
    model = ml.fit(liquid.ensemble("shots"), progress=False)
    long = np.load(liquid.folder / "long.npy")
    long = ml.Ensemble(long.reshape(-1, long.shape[-1]), liquid.dt, liquid.period)
    found = model.transition_path_time(BUTANE["T"], BUTANE["G+"], runs=runs)
    yield len(runs) // 2, found, f"{found.durations.mean():.4f} ps", direct_count(long, BUTANE, "T", "G+")[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    table(["runs", "quantity", "direct count", "with `runs=`", "from the model alone"], long_runs())
    head = [
        "friction",
        "Kramers",
        "closed form",
        "Grote and Hynes",
        "closed form",
        "reactive flux",
        "flagged as too low",
    ]
    table(head, theories())
    for folder in sys.argv[1:]:
        table(["shots", "weighted mean", "plain mean", "long run"], shots_of_butane(folder))
