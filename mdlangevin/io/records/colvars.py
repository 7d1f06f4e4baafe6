"""The configuration of Colvars, from a file or from a tpr, and its state file."""

import re
from collections.abc import Sequence

from ...units import KCAL
from ..text.labels import Column, kilojoules
from ..text.lines import read_lines
from .gromacs import colvars_in
from .record import Action, Record

NAME_WIDTH = 21  # at which a trajectory cuts its labels, with their prefixes
_UNITS = {"gromacs": ("nm", 1.0), "real": ("A", KCAL), "metal": ("A", kilojoules("eV"))}
_TORSIONS = "dihedral", "spinangle", "polarphi", "eulerphi", "eulerpsi"
_ANGLES = *_TORSIONS, "angle", "dipoleangle", "orientationangle", "polartheta", "eulertheta"
_LENGTHS = "distance", "distancez", "distancexy", "distanceinv", "rmsd", "gyration"
_ALTERED = {"componentcoeff", "componentexp", "customfunction", "scriptedfunction"}
_OWN_FORCES = "lowerwallconstant", "upperwallconstant", "extendedlagrangian"  # keywords of a variable
_TIME_STEPS = 0.05, 100.0  # fs; beyond them the engine has not told Colvars its step in fs


def blocks_in(path: str) -> list[Action]:
    """Return the outermost blocks, with the keywords at any depth in them; first of all those outside any block."""
    lines = colvars_in(path).splitlines() if path.endswith(".tpr") else (line for _, line in read_lines(path))
    blocks: list[tuple[str, dict[str, str], list[str]]] = [("", {}, [])]  # kind, keywords, kinds of the inner blocks
    depth, last = 0, ""
    for piece in (piece for line in lines for piece in re.findall(r"[{}]|[^{}]+", line.partition("#")[0])):
        if piece == "{":
            if depth == 0:
                blocks.append((last, {}, []))
            elif depth == 1:
                blocks[-1][2].append(last)
        elif piece != "}" and (words := piece.split()) and words[0][0].isalpha():
            blocks[-1 if depth else 0][1].setdefault(last := words[0].lower(), " ".join(words[1:]))
        depth = max(0, depth + (piece == "{") - (piece == "}"))
    actions: list[Action] = []
    for kind, keywords, inner in blocks:
        label = keywords.get("name", f"{kind}{1 + sum(one.kind == kind for one in actions)}")
        actions.append(
            Action(kind, label, inner if kind == "colvar" else keywords.get("colvars", "").split(), keywords)
        )
    return actions


def biases_among(blocks: Sequence[Action]) -> list[Action]:
    """Return every block that is not known to exert no force, and the variables that have forces of their own."""
    biases = [block for block in blocks if block.kind not in ("", "colvar", "configuration", "histogram")]
    for block in blocks:
        own = [key for key in _OWN_FORCES if block.keywords.get(key, "off").lower() not in ("off", "no", "false")]
        biases += [Action(key, block.label, [block.label]) for key in own if block.kind == "colvar"]
    if blocks and blocks[0].keywords.get("scriptedcolvarforces", "off").lower() in ("on", "yes", "true"):
        biases.append(Action("scriptedColvarForces", ""))
    return biases


def colvars_record(fields: Sequence[str], configs: Sequence[str], state: str | None, own: bool) -> Record | None:
    """Return the record of a trajectory with these fields. `own` says that the configuration is known to be its."""
    saved = blocks_in(state) if state else []
    acted = biases_among(saved)
    fitting = {}
    for path in configs:
        blocks = blocks_in(path)
        names = {block.label[:NAME_WIDTH] for block in blocks if block.kind == "colvar"}
        if names & set(fields) and (own or not state or {one.label for one in acted} <= {one.label for one in blocks}):
            fitting[path] = blocks
    if not (fitting or state):
        return None
    source, blocks = next(iter(fitting.items()), (state or "", []))
    biases = {one.kind + one.label: one for every in fitting.values() for one in biases_among(every)}
    if state and not own:  # it lists those that acted, but for the forces that have no block
        kept = {one.label for one in acted}
        biases = {key: one for key, one in biases.items() if one.label in kept or not one.keywords}
    described = {one.label for one in biases.values()}
    settings = {key: value for block in (*blocks[:1], *saved[:2]) for key, value in block.keywords.items()}
    length, energy = _UNITS.get("gromacs" if source.endswith(".tpr") else settings.get("units", ""), ("", None))
    step = float(found[0]) if (found := re.match(r"\d+\.?\d*(e[-+]\d\d)?", settings.get("dt", ""))) else 0.0
    return Record(
        source,
        [*biases.values(), *(one for one in acted if one.label not in described)],
        {one.label[:NAME_WIDTH]: _variable(one, length) for one in blocks if one.kind == "colvar"},
        step / 1000 if _TIME_STEPS[0] <= step <= _TIME_STEPS[1] else None,
        energy,
    )


def _variable(block: Action, length: str) -> Column:
    (kind, *others), altered = block.arguments or [""], _ALTERED & block.keywords.keys()
    unit = "" if others or altered else "deg" if kind in _ANGLES else length if kind in _LENGTHS else ""
    return Column(block.label, unit, torsion=kind in _TORSIONS)
