"""The finished shots of a campaign as one ensemble."""

import warnings

import numpy as np

from ..ensemble import Ensemble
from ..errors import InputWarning, warn
from ..io.reader import campaign_kinds
from ..shooting import ShootingAnalysis
from .engine.jobs import HALVES, STORED_GROUP, half_file
from .walkers import TOP, Plan


def project(plan: Plan) -> Ensemble:
    """Project all shots, walker by walker, so that those of one chain are neighbours."""
    system, manifest = plan.runner.system, plan.runner.manifest
    places = sorted(manifest.wanted, key=lambda place: (place != TOP, place))
    names = [name for place in places for own in plan.names(place, manifest.wanted[place]) for name in own]
    files = [half_file(manifest.folder, name, half) for name in names for half in HALVES]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        analysis = ShootingAnalysis(
            system.cvs,
            files,
            system.basins,
            temperature=system.engine.temperature,
            stored=STORED_GROUP,
            index={STORED_GROUP: system.stored},
            forces=False,
            verbose=False,
        )
        ensemble: Ensemble = analysis.run().results.ensemble
    if max(np.reshape(run, (len(run), -1))[:, 0].max() for run in ensemble.runs) > system.half_box():
        ensemble = ensemble.within(0.0, system.half_box())
    kinds = campaign_kinds(ensemble.origins, plan.aimless)
    return ensemble.replace(kinds=kinds, notes=[*manifest.notes, *map(warn, ensemble.notes)])
