"""The flags that several commands share."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any


def period(text: str) -> float | None:
    """Read a number, a multiple of pi such as ``2pi``, or ``none``."""
    if multiple := re.fullmatch(r"([\d.]*)\*?pi", text):
        return float(multiple[1] or 1) * math.pi
    return None if text == "none" else float(text)


def number_or_word(text: str) -> int | float | str:
    """Read a whole number, a number, or else leave the word for the library to judge."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def add_model_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a model.json, or the folder that holds it")
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (default: 0)")


def add_units(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("units of the results")
    group.add_argument("--energy-unit", choices=("kT", "kJ/mol", "kcal/mol"), default="kT")
    group.add_argument("--degrees", action="store_true", help="give angles in degrees; other flags still take rad")


def add_verbose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="print all of summary.txt, not only the main results"
    )


def add_ends(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--start", "--from", nargs="+", type=float, metavar="Q", help="of the passage (default: well A)"
    )
    parser.add_argument(
        "--end", "--to", nargs="+", type=float, metavar="Q", help="default: basin B's border, or well B"
    )


def add_model_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("model")
    group.add_argument("--friction", choices=("auto", "constant", "variable"), default="auto")
    group.add_argument("--memory", type=number_or_word, default="auto", metavar="N", help="hidden variables, or auto")
    group.add_argument(
        "--mass",
        nargs="+",
        type=number_or_word,
        metavar="M",
        help="for each CV, or variable, constant or fit (default: from the topology, else fitted)",
    )
    group.add_argument(
        "--bare-mass",
        action="store_true",
        help="do not part fast vibrations from the slow motion, which makes F too flat",
    )
    group.add_argument(
        "--noise", type=number_or_word, default="auto", metavar="SD", help="of an observation, or auto or fit"
    )
    group.add_argument("--mirror", type=float, metavar="Q", help="the CV is symmetric about this value: pool the runs")
    group.add_argument("--rotation", type=int, metavar="N", help="the CV repeats N times in its period: pool the runs")
    return group


def add_states(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state",
        nargs="+",
        action="append",
        metavar=("NAME", "Q"),
        help="a name, a centre and a radius; for two CVs two of each. Give it for each state, or twice with one name "
        "to join two regions (default: the wells)",
    )


def add_inputs(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group("CV files")
    files.add_argument(
        "files", nargs="*", metavar="FILE", help="npz, npy, COLVAR, xvg, a table, or the folder of `shoot`"
    )
    files.add_argument(
        "--column", nargs="+", action="extend", metavar="C", help="names, or numbers from 0 with the time counted"
    )
    files.add_argument("--period", nargs="+", type=period, metavar="P", help="for each CV: a number, 2pi or none")
    files.add_argument("--unit", nargs="+", metavar="U", help="of each CV in the files, such as A or deg")
    files.add_argument("--time-unit", metavar="U", help="of the time column: fs, ns, or the ps in one unit of it")
    files.add_argument(
        "--input-energy-unit", metavar="U", help="of the bias that PLUMED or Colvars printed, such as kcal/mol"
    )
    files.add_argument("--spring-unit", metavar="U", help="of the springs of --windows, such as kcal/mol/A^2")
    files.add_argument("--runs-in-columns", action="store_true", help="each column is a run of one CV")
    files.add_argument("--paired", action="store_true", help="the runs are forward half, backward half, and so on")
    files.add_argument(
        "--windows",
        "--bias",
        metavar="LIST",
        help="umbrella windows: lines of file, centre and spring, or gmx wham's tpr-files.dat",
    )

    _add_trajectories(parser)

    both = parser.add_argument_group("any input")
    both.add_argument("-T", "--temperature", type=float, metavar="K", help="gives masses in u and springs in kJ/mol")
    both.add_argument(
        "--basins", nargs=2, type=float, metavar=("A", "B"), help="A lies below the first, B above the second"
    )
    both.add_argument(
        "--within",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="keep only the stretches in which the first CV is in this range",
    )
    forces = both.add_mutually_exclusive_group()
    forces.add_argument(
        "--forces",
        "--pullf",
        "--hills",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="pullf, tpr, mdp, HILLS, plumed.dat, DUMPFORCES or Colvars files (default: found beside the run)",
    )
    forces.add_argument(
        "--no-forces", action="store_true", help="read no force, and ignore any bias that the files show"
    )
    both.add_argument(
        "--kind",
        choices=("shot", "stopped", "chain", "equilibrium"),
        help="what the runs other than windows are; chain is aimless shooting, with its files in the order made",
    )
    both.add_argument(
        "--profile-only",
        action="store_true",
        help="the windows, or else all runs, give F alone: they have other masses, another thermostat or swaps",
    )
    both.add_argument("--dt", type=float, metavar="PS", help="frame spacing, in place of the files'")
    both.add_argument(
        "--begin",
        type=float,
        default=0.0,
        metavar="PS",
        help="time to drop from each run; only from the windows if there are any",
    )
    both.add_argument("--skip-unreadable", action="store_true", help="leave out files that cannot be read")
    both.add_argument(
        "--workers", type=int, default=1, metavar="N", help="local processes, for projecting, scan and rank"
    )
    both.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler, for the same")


class _AddCV(argparse.Action):
    """Collects the CV flags in the order in which they were given."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: str | Sequence[str] | None,
        option_string: str | None = None,
    ) -> None:
        namespace.cvs = [*namespace.cvs, (self.option_strings[0][2:], values)]


def _add_trajectories(parser: argparse.ArgumentParser) -> None:
    md = parser.add_argument_group(
        "trajectories", "SEL is an MDAnalysis selection or an index group. Each CV flag gives a CV."
    )
    md.add_argument("-s", "--topology", metavar="TPR", help="tpr, gro, or another topology")
    md.add_argument("-f", "--trajectories", nargs="+", action="extend", metavar="XTC", help="xtc, trr or other files")
    md.add_argument("-n", "--index", metavar="NDX", help="index groups")
    add_cvs(md)
    md.add_argument(
        "--each",
        choices=("molecule", "residue", "atom", "pair"),
        help="a copy of the CVs, with runs of its own, for each of these in the selections; pair is for --distance",
    )
    md.add_argument("--stored", metavar="SEL", help="the atoms that the files hold, if fewer than the topology's")
    md.add_argument("--frozen", metavar="SEL", help="the atoms that the runs held still (default: as in the tpr)")
    md.add_argument("--cache", metavar="FOLDER", help="keep finished files there, and resume from them")


def add_cvs(group: argparse._ArgumentGroup) -> None:
    cv: dict[str, Any] = {"action": _AddCV, "dest": "cvs", "default": [], "metavar": "SEL"}
    with_axes: dict[str, Any] = cv | {"metavar": ("AXES", "SEL", "SEL")}
    with_file: dict[str, Any] = cv | {"metavar": ("SEL", "FILE")}
    group.add_argument("--distance", nargs=2, help="between two centres of mass", **cv)
    group.add_argument(
        "--axis-distance",
        nargs=3,
        help="the same along x, y or z (signed, the second less the first), or in xy, xz or yz",
        **with_axes,
    )
    group.add_argument("--angle", nargs="+", help="three selections, or one of three atoms", **cv)
    group.add_argument("--dihedral", nargs="+", help="four selections, or one of four atoms", **cv)
    group.add_argument(
        "--coordination", nargs="+", help="contacts between two selections, or within one; needs --r0", **cv
    )
    group.add_argument("--gyration", nargs=1, help="radius of gyration", **cv)
    group.add_argument("--rmsd", nargs=2, help="from the structure in FILE, after the best rotation", **with_file)
    group.add_argument(
        "--combine",
        nargs="+",
        type=float,
        action="append",
        metavar="C",
        help="a coefficient for each CV flag, such as 1 -1: the CV is then their sum; repeat it for a second CV",
    )
    group.add_argument("--r0", type=float, metavar="NM", help="switching distance of --coordination")
    group.add_argument("--unweighted", action="store_true", help="all atoms of --gyration and --rmsd weigh the same")
    group.add_argument("--no-pbc", action="store_true", help="ignore the box, as for frames rotated by trjconv -fit")
