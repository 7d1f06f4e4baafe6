"""PLUMED's input: its statements, which of them bias the run, and which input printed a COLVAR.

No list of PLUMED's biases stays complete. So an action counts as one if it takes arguments, unless it is known to be
harmless or its own value is used, as that of a function is.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ...errors import InputError
from ..paths import listed, unpacked_name
from ..text.labels import Column, converted, kilojoules, picoseconds
from ..text.lines import read_lines
from .record import Action, Record

_WORDS = re.compile(r"(?:[^\s{}]|\{(?:[^{}]|\{[^{}]*\})*\})++").findall
_BIAS = re.compile(r".*(METAD|RESTRAINT|WALLS?)|OPES_.*|BIASVALUE|EXTERNAL|INCLUDE").fullmatch
_OUTPUT = re.compile(
    r"(PRINT|DUMP|OUTPUT|REWEIGHT|COLLECT|WHAM|CONVERT|ECV|EUCLIDEAN).*|COMMITTOR|HISTOGRAM|AVERAGE|UPDATE_IF|"
    r"FUNCSUMHILLS|ACCUMULATE|KDE"
).fullmatch
_FUNCTION = re.compile(r"COMBINE|CUSTOM|MATHEVAL|PIECEWISE|SORT|STATS|FUNCPATH.*|(LOCAL)?ENSEMBLE|SUM|MEAN").fullmatch
_LENGTHS = "DISTANCE", "POSITION", "RMSD", "DRMSD", "GYRATION"
_NO_LENGTH = {"SCALED_COMPONENTS", "SQUARED"}
_DEEPEST = 8  # of INCLUDE


def actions_in(path: str, depth: int = 0) -> list[Action]:
    """Return the statements of an input. An INCLUDE stays only if its file is missing; @ stands for no label."""
    actions: list[Action] = []
    for words in _statements(path):
        label = words.pop(0)[:-1] if words[0].endswith(":") and words[1:] else ""
        keywords = {key.upper(): value for key, _, value in (word.partition("=") for word in words[1:])}
        action = Action(words[0].upper(), keywords.pop("LABEL", label or "@"), items(keywords.pop("ARG", "")), keywords)
        included = Path(path).parent / keywords.get("FILE", "") if action.kind == "INCLUDE" else None
        if action.kind == "ENDPLUMED":
            break
        actions += (
            actions_in(str(included), depth + 1) if included and depth < _DEEPEST and included.is_file() else [action]
        )
    return actions


def items(value: str) -> list[str]:
    """Return the entries of a keyword's list."""
    return re.findall(r"\([^()]*\)|[^,\s{}]+", value)


def biases_among(actions: Sequence[Action], printed: Sequence[str] = ()) -> list[Action]:
    """Return the actions that exert a force, or may. `printed` are names of values."""
    used = {*printed, *(name for action in actions for name in action.arguments)}
    values = {name.partition(".")[0] for name in used if not re.search(r"\*|bias|force2|work|_cntr|_fict", name)}
    return [
        action
        for action in actions
        if not _OUTPUT(action.kind)
        and (_BIAS(action.kind) or (action.arguments and not _FUNCTION(action.kind) and action.label not in values))
    ]


def with_suffix(name: str, replica: str) -> str:
    """Return the name that a replica gives a file: PLUMED puts the suffix before an ending of up to four letters."""
    return re.sub(r"(?=\.[^./]{1,4}$)|$", replica, name, count=1)


def plumed_record(path: str, fields: Sequence[str], inputs: dict[str, list[Action]], named: bool) -> Record | None:
    """Return the record of the COLVAR with these fields, from those of the inputs that can have printed it."""
    name = unpacked_name(path)
    replica = found[0] if (found := re.search(r"\.\d+(?=(\.[^.]{1,4})?$)", name)) else ""
    # An input ranks higher if it names the file, lies beside it, prints its columns, and has its replica's suffix.
    ranks: dict[str, tuple[bool, ...]] = {}
    prints: dict[str, Action | None] = {}
    for source, actions in inputs.items():
        every = [action for action in actions if action.kind == "PRINT"]
        own = [one for one in every if name in _spellings(one.keywords.get("FILE", ""), replica)]
        prints[source] = next((one for one in own or every if _prints(one, fields)), None)
        defined = {field.partition(".")[0] for field in fields[1:] if "@" not in field}
        fits = (own or prints[source]) and defined <= {one.label for one in actions}
        if named or fits or (own and prints[source]):
            beside, of_replica = Path(source).parent == Path(path).parent, f"{replica}." in f"{Path(source).name}."
            ranks[source] = bool(own and prints[source]), beside, bool(prints[source]), of_replica
    best = [source for source, rank in ranks.items() if rank == max(ranks.values())]
    if not best:
        return None
    first, *others = (_record(source, path, inputs[source], prints[source], fields, replica) for source in best)
    if any(
        (other.time, other.energy, other.variables) != (first.time, first.energy, first.variables) for other in others
    ):
        raise InputError(f"{path}: {listed(best)} may each have printed it, in other UNITS; name its own with forces")
    extra = {(one.label, one.kind): one for other in others for one in other.biases}
    more = [one for key, one in extra.items() if key not in {(own.label, own.kind) for own in first.biases}]
    agreed = all(_but_for_restart(other) == _but_for_restart(first) for other in others)
    return first._replace(biases=[*first.biases, *more], certain=named or (all(ranks[best[0]][:2]) and agreed))


def _but_for_restart(record: Record) -> list[Action]:
    return [action._replace(keywords={**action.keywords, "RESTART": ""}) for action in record.biases]


def _statements(path: str) -> Iterator[list[str]]:
    """Yield the words of each action. Three dots continue one over several lines."""
    block: list[str] = []
    for _, line in read_lines(path):
        text = line.partition("#")[0].strip()
        if text.startswith("...") or not (block or text.endswith("...")):
            if words := _WORDS(" ".join(block) or text):
                yield words
            block = []
        else:
            block.append(text.removesuffix("..."))


def _spellings(file: str, replica: str) -> tuple[str, str]:
    return unpacked_name(file), with_suffix(unpacked_name(file), replica)


def _prints(action: Action, fields: Sequence[str]) -> bool:
    plain = [name for name in action.arguments if not re.search(r"[*(]", name)]
    return plain == list(fields[1:]) if len(plain) == len(action.arguments) else set(plain) <= set(fields)


def _of_replica(value: str, replica: str) -> str:
    """Return one replica's entry of a value such as ``@replicas:1.0,1.5``."""
    if not (replica and value.startswith("@replicas:")):
        return value
    entries = value.removeprefix("@replicas:")
    choices = _WORDS(entries[1:-1].replace("},", "} ")) if entries.startswith("{") else [entries]
    choices = items(choices[0]) if len(choices) == 1 else choices
    return choices[int(replica[1:])] if int(replica[1:]) < len(choices) else value


def _record(
    source: str, path: str, actions: list[Action], printing: Action | None, fields: Sequence[str], replica: str
) -> Record:
    units = next((action.keywords for action in actions if action.kind == "UNITS"), {})
    length, time, energy = (units.get(*pair) for pair in (("LENGTH", "nm"), ("TIME", "ps"), ("ENERGY", "kJ/mol")))
    length = f"{length} nm" if length[:1] in "0123456789." else length
    if converted(length)[0] != "nm" or not picoseconds(time, True) or not kilojoules(energy):
        raise InputError(f"{source}: its UNITS, {length}, {time} and {energy}, are not of length, time and energy")
    kinds = {action.label: action for action in actions}
    variables = {}
    for field in fields:
        action = kinds.get(field.partition(".")[0], Action("", ""))
        other_type = action.kind == "GYRATION" and action.keywords.get("TYPE", "RADIUS") != "RADIUS"
        if action.kind in _LENGTHS and not (other_type or _NO_LENGTH & action.keywords.keys()):
            variables[field] = Column(field, length)
        elif action.kind in ("ANGLE", "TORSION") and "COSINE" not in action.keywords:
            variables[field] = Column(field, "rad")
    own = partial(_of_replica, replica=replica)
    restart = {"RESTART": "YES"} if any(one.kind == "RESTART" and "NO" not in one.keywords for one in actions) else {}
    biases = [
        action._replace(keywords=restart | {key: own(value) for key, value in action.keywords.items()})
        for action in biases_among(actions, fields)
    ]
    dumps = [action.keywords.get("FILE", "") for action in actions if action.kind == "DUMPFORCES"]
    stride = printing.keywords.get("STRIDE", "1") if printing else "1"
    return Record(
        source,
        biases,
        variables,
        picoseconds(time, True),
        None if "NATURAL" in units else kilojoules(energy),
        {action.label: action.arguments for action in actions if _FUNCTION(action.kind)},
        max(1, int(stride)) if stride.isdecimal() else 1,
        [str(Path(path).parent / with_suffix(dump, suffix)) for dump in dumps for suffix in {replica, ""}],
        replica,
    )
