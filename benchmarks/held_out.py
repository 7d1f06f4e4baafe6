"""The systems that played no part in the work, against brute force: each whole campaign, and its shots from the top.

    python -m benchmarks.held_out [FOLDER]

Run it from the top of the repository. It needs no MD: FOLDER is data/held_out, or what its `regenerate` script wrote.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import mdlangevin as ml

from .timing import table_row


def from_the_top(campaign: ml.Ensemble) -> ml.Ensemble:
    """Return the shots from the top, whole and stopped, with nothing else that the campaign knows."""
    names = (Path(origin).name for origin in campaign.origins)
    rows = [run for run, name in enumerate(names) if name.startswith(("top", "flux1"))]
    return campaign.select(rows).replace(rotamers=())


def cells(runs: ml.Ensemble, truth: dict[str, float]) -> list[str]:
    """Fit with no options, and return both barriers' deviations, the time over the true one, z and the verdicts."""
    model, found, scores = ml.fit(runs, progress=False), [], []
    for key, start in (("barrier", "well"), ("far_barrier", "end")):
        barrier = model.free_energy_difference(truth[start], truth["top"])
        found.append(f"{barrier.value - truth[key]:+.2f} ± {barrier.error:.2f}")
        scores.append((barrier.value - truth[key]) / np.hypot(barrier.error, truth[f"{key}_error"]))
    time = model.mfpt(truth["well"], truth["end"])
    ratio, share = time.value / truth["mfpt"], time.error / time.value
    scores.append(np.log(ratio) / np.hypot(share, truth["mfpt_error"] / truth["mfpt"]))
    diagnosis = ml.diagnose(model, runs)
    verdicts = f"{diagnosis.profile_verdict}, {diagnosis.kinetics_verdict}"
    return [*found, f"{ratio:.2f} ± {share:.0%}", ", ".join(f"{abs(score):.1f}" for score in scores), verdicts]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ml.MdlangevinWarning)
    table_row("system", "runs", "from the well (kT)", "from the far well (kT)", "time", "z", "verdicts")
    table_row(*["---"] * 7)
    for file in sorted(Path(sys.argv[1] if sys.argv[1:] else "data/held_out").glob("*/runs.npz")):
        campaign, truth = ml.read(file), json.loads(file.with_name("reference.json").read_text())
        table_row(file.parent.name, "the campaign", *cells(campaign, truth))
        shots = from_the_top(campaign)
        table_row("", f"its {len(shots) // 2} shots from the top", *cells(shots, truth))
