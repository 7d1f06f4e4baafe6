"""The biases of a run under Colvars: from the force and the energies that it printed, and never rebuilt."""

import numpy as np

from ...ensemble import BiasMark
from ..cv_files import acting_biases
from ..paths import listed
from ..records.colvars import NAME_WIDTH
from ..records.record import Action, Record
from ..text.columns import CVFile
from .forces import Forces, Found, Search, axis_named, energy_alone, other_variables
from .restraints import check_variables

PRINT_FORCE = "add `outputAppliedForce on` to each colvar"
_QUASI_STATIC = "metadynamics", "opes_metad", "harmonic", "harmonicwalls", "linear"


def is_static(action: Action) -> bool:
    """Tell whether a block is a harmonic restraint that stays as it is. A state file calls that a restraint."""
    return action.kind in ("harmonic", "restraint") and not any(key.startswith("target") for key in action.keywords)


def colvars_biases(file: CVFile, search: Search, knows_energy: bool) -> list[Found]:
    """Return each bias of a Colvars trajectory, in its unit of energy, which depends on the MD engine."""
    record = file.record or Record("")
    energies = {column.action: values for column, values in file.biases.items() if column.kind == "energy"}
    printed = [(action, energies.get(action.label[: NAME_WIDTH - 2])) for action in record.biases]
    acting = [(action, energy) for action, energy in printed if energy is None or energy.any() or action.kind == "abf"]
    applied = {axis_named(file, one.cv): values for one, values in file.biases.items() if one.name.startswith("fa_")}
    to_print = f"{PRINT_FORCE}, and `outputEnergy on` to each bias"
    to_give = "give the engine's energy_unit (--input-energy-unit)"
    remedy = to_print if knows_energy else to_give if applied else f"{to_print}; {to_give}"
    marks = [
        BiasMark(
            f"Colvars' {action.name_in(record.source)}",
            _obstacle(file, action) or remedy,
            is_static(action) and not other_variables(file, action),
        )
        for action, _ in acting
    ]
    if search.umbrella is not None:  # the list tells the umbrella, and no printed force leaves that out
        return [mark for mark in marks if not mark.umbrella]
    check_variables(file)
    if knows_energy and not any(_obstacle(file, action) for action in [one for one, _ in acting] or [Action("", "")]):
        known = [energy for _, energy in acting if energy is not None]
        rows = energy_alone(file, np.sum(known, axis=0) if known and len(known) == len(acting) else np.nan)
        biased = {axis_named(file, name) for action, _ in acting for name in action.arguments}
        if applied.keys() >= (biased or set(range(len(file.columns)))):
            for axis, factor in enumerate(file.factors):
                rows[:, 0, axis] = applied.get(axis, 0.0) / factor
            return [Forces(rows, "Colvars' applied force", list(file.biases))]
        settles = all(one.kind in _QUASI_STATIC and "targetnumsteps" not in one.keywords for one, _ in acting)
        if settles and np.isfinite(rows[:, 2, 0]).any():
            return [Forces(rows, listed(f"E_{one.label}" for one, _ in acting), list(file.biases), remedy=PRINT_FORCE)]
    own = [name for name in acting_biases(file.biases) if name.startswith(("E_", "fa_"))]
    return [*(BiasMark(name, remedy) for name in own), *marks]


def _obstacle(file: CVFile, action: Action) -> str:
    """Return why what Colvars prints of a bias would not be its whole force on the CVs, if it would not."""
    if others := other_variables(file, action):
        return f"it acts on {listed(others)}; make that a CV too, with column (--column)"
    if action.kind == "extendedlagrangian" or action.keywords.get("timestepfactor", "1") != "1":
        return "the force on an extended variable, or under timeStepFactor, is not the printed one; use other runs"
    if not action.arguments and len(file.fields) > 1 + len(file.biases) + len(file.columns):
        return "name the configuration with forces (--forces), which tells on which of the columns it acts"
    return ""
