"""An ensemble and the outcomes of its shots, as labelled lines of text."""

from collections import Counter

import numpy as np

from ..ensemble import Ensemble
from ..ensemble.ensemble import spacing_text
from ..model.summary import Rows
from ..shooting.outcomes import halves_of, outcomes


def ensemble_rows(ensemble: Ensemble) -> Rows:
    """Return the size of an ensemble and, if it has basins, what became of its shots."""
    halves = [half[0] for half in halves_of(ensemble)]
    pieces = f" in {len(ensemble)} stretches" * (len(halves) < len(ensemble))
    size = f"{len(halves)} runs{pieces}, {ensemble.n_frames} frames {spacing_text(ensemble)} ps apart"
    rows = [("Files", ensemble.source), ("Size", size)] if any(ensemble.origins) else [("Size", size)]
    if ensemble.bias:
        rows.append(("Under a bias", f"{sum(map(bool, ensemble.bias))} runs"))
    if declared := Counter(filter(None, ensemble.kinds)):
        rows.append(("Declared as", ", ".join(f"{kind} ({count} runs)" for kind, count in declared.items())))
    if ensemble.basins and not ensemble.bias:
        outcome = outcomes(ensemble)
        shots = [half for half in halves if outcome.entry[half] != 0] or halves
        if len(shots) < len(halves):
            rows.append(("Starting in a basin", f"{len(halves) - len(shots)} runs"))
        counts = (int(np.sum(outcome.first_basin[shots] == basin)) for basin in ("A", "B", "uncommitted"))
        rows.append(
            (
                "Outcomes",
                "{} reach A (below {low:g}) first, {} B (above {high:g}), {} neither".format(
                    *counts, low=outcome.basins[0], high=outcome.basins[1]
                ),
            )
        )
        rows.append(("Committor of the starts", f"{outcome.committor:.2f} ± {outcome.committor_error:.2f}"))
        if outcome.n_two_way:
            rows.append(("Acceptance", f"{outcome.acceptance:.2f} of {outcome.n_two_way} two-way shots"))
    return rows
