"""The commands and their flags. argparse, because ``-f shots/*.xtc`` needs a flag with any number of values."""

import argparse
from typing import Any, NoReturn

from .._version import __version__
from ..errors import InputError
from .flags import (
    add_cvs,
    add_ends,
    add_inputs,
    add_model_file,
    add_model_options,
    add_states,
    add_units,
    add_verbose,
    number_or_word,
)

_METHODS = "auto", "marginal", "overdamped", "corrected", "uncorrected", "volterra", "profile"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:  # noqa: ANN401 (those of argparse)
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(prog="mdlangevin", description="Free energy, friction, memory and rates from short MD runs.")
    parser.add_argument("--version", action="version", version=f"mdlangevin {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, text: str, output: str | None, meaning: str = "folder for the results"
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        if output:
            sub.add_argument("-o", "--output", default=output, metavar="PATH", help=f"{meaning} (default: {output})")
        return sub

    demo = command("demo", "analyse the shots of two C60 in water that come with the package", "out")
    demo.add_argument(
        "--masses", choices=("heavy", "real"), default="heavy", help="the paper's masses, or the true ones"
    )
    add_units(demo)
    add_verbose(demo)

    shoot = command("shoot", "run shots with GROMACS until there are enough, then fit and report", "out")
    add_cvs(shoot.add_argument_group("the CV", "SEL is an MDAnalysis selection or an index group."))
    _add_campaign_flags(shoot)
    add_units(shoot)
    add_verbose(shoot)

    add_inputs(
        command("project", "project trajectories on CVs, or gather CV files, into one npz", "cv.npz", "npz file")
    )

    fit = command("fit", "fit a model; write it with its profiles, kernel and report", "out")
    group = add_model_options(fit)
    group.add_argument("--tau", type=float, metavar="PS", help="spacing of the frames to fit (default: chosen)")
    group.add_argument(
        "--method",
        choices=_METHODS,
        default="auto",
        help="auto: marginal, or overdamped for coarse frames; volterra: for long runs",
    )
    group.add_argument(
        "--equilibrium",
        nargs="+",
        metavar="FILE",
        help="CV files of equilibrium runs, for the kernel and the comparison",
    )
    add_states(fit)
    add_units(fit)
    add_verbose(fit)
    add_inputs(fit)

    kernel = command("kernel", "compute the Volterra memory kernel", "out")
    kernel.add_argument("--t-max", type=float, metavar="PS", help="longest time (default: chosen)")
    kernel.add_argument(
        "--positions", nargs="+", type=number_or_word, metavar="Q", help="let it depend on position: these, or how many"
    )
    kernel.add_argument(
        "--source", choices=("auto", "equilibrium", "settled"), default="auto", help="whole runs, or the ends of shots"
    )
    add_inputs(kernel)

    scan = command("scan", "fit across tau; show barrier, friction and passage time side by side", "out")
    group = add_model_options(scan)
    group.add_argument("--tau", "--taus", nargs="+", type=float, metavar="PS", help="spacings (default: chosen)")
    group.add_argument("--method", nargs="+", choices=_METHODS, help="default: marginal and corrected")
    add_ends(scan)
    add_inputs(scan)

    rank = command("rank", "order two or more CVs of the same shots as reaction coordinates", "out")
    rank.add_argument("--tau", type=float, metavar="PS", help="spacing of the frames to fit (default: chosen)")
    add_inputs(rank)

    rate = command("rate", "compute passage times both ways, transmission coefficients and the committor", None)
    add_model_file(rate)
    add_ends(rate)
    rate.add_argument("--radius", nargs="+", type=float, metavar="R", help="of the regions around the two ends")
    rate.add_argument(
        "--method", choices=("auto", "flux", "brute"), default="auto", help="reactive flux or brute force"
    )

    kinetics = command("kinetics", "give rate constants between states, rate theories and transition-path times", None)
    add_model_file(kinetics)
    add_states(kinetics)
    kinetics.add_argument(
        "--between", nargs=2, metavar="NAME", help="the states for the theories and the paths (default: the first two)"
    )
    kinetics.add_argument(
        "--runs",
        nargs="*",
        metavar="FILE",
        help="CV files to count in, as `project` writes them; with no file, none (default: runs.npz beside the model)",
    )
    kinetics.add_argument("-o", "--output", metavar="PATH", help="folder for a table and a picture (default: none)")
    for sub in (rate, kinetics):
        sub.add_argument(
            "--precision", type=float, default=0.015, help="relative error of the simulation (default: 0.015)"
        )

    _add_comparison_flags(
        command("compare", "set several results side by side, and fit their trend with temperature", "comparison")
    )

    simulate = command("simulate", "run a model", "runs.npz", "npz or xvg file")
    add_model_file(simulate)
    simulate.add_argument("--start", nargs="+", type=float, metavar="Q", help="default: the top of the barrier")
    simulate.add_argument("--runs", type=int, default=100, metavar="N", help="default: 100")
    simulate.add_argument("--frames", type=int, default=1000, metavar="N", help="in each run (default: 1000)")
    simulate.add_argument("--dt", type=float, metavar="PS", help="frame spacing (default: the model's tau)")
    simulate.add_argument("--integrator", choices=("baoab", "vec", "euler"), default="baoab")
    simulate.add_argument("--step", type=float, metavar="PS", help="longest time step (default: chosen)")
    return parser


def _add_campaign_flags(parser: argparse.ArgumentParser) -> None:
    """Add the system, the amount of shooting, and where it runs."""
    system = parser.add_argument_group("the system")
    system.add_argument("-c", "--structure", required=True, metavar="GRO", help="an equilibrated structure")
    system.add_argument("-p", "--topology", required=True, metavar="TOP")
    system.add_argument("--mdp", required=True, metavar="MDP", help="of a plain run; length and output are replaced")
    system.add_argument("-n", "--index", metavar="NDX", help="index groups, for the mdp file and the CV")
    system.add_argument("-r", "--reference", metavar="GRO", help="to which position restraints hold, if they are meant")
    system.add_argument("-T", "--temperature", type=float, metavar="K", help="default: the thermostat's")
    system.add_argument(
        "--basins",
        nargs=2,
        type=float,
        required=True,
        metavar=("A", "B"),
        help="A lies below the first, B above the second",
    )
    system.add_argument(
        "--starts", metavar="PATH", help="a folder of frames near the top, or a trajectory that crosses; no windows"
    )

    shots = parser.add_argument_group("the windows and the shots")
    shots.add_argument("--no-windows", action="store_true", help="run shots alone; the barrier is then modelled")
    shots.add_argument("--join", nargs="+", metavar="FILE", help="your own shots, as CV files or xtc; run only windows")
    shots.add_argument("--shots", type=int, default=100, metavar="N", help="two-way shots from the top (default: 100)")
    shots.add_argument("--aimless", action="store_true", help="make them as aimless-shooting chains")
    shots.add_argument("--until", type=float, metavar="KT", help="add batches until the barrier has this error")
    shots.add_argument(
        "--until-rate",
        type=float,
        metavar="SHARE",
        help="the same for the rate (with windows and neither: 0.2 and 0.25)",
    )
    shots.add_argument(
        "--budget", type=float, metavar="PS", help="most MD in all (default: 6 or 10 times the first batch)"
    )
    shots.add_argument("--no-basin-runs", action="store_true", help="leave out the plain runs in the wells")
    shots.add_argument("--chains", type=int, metavar="N", help="independent sequences (default: 10, or 20 if aimless)")
    shots.add_argument("--length", type=float, metavar="PS", help="of a half shot (default: from the first runs)")
    shots.add_argument("--spacing", type=float, metavar="PS", help="between frames (default: from the first runs)")
    shots.add_argument("--seed", type=int, default=0, help="of the random numbers (default: 0)")

    running = parser.add_argument_group("running")
    running.add_argument("--gmx", default="gmx", metavar="PROGRAM", help="the GROMACS binary (default: gmx)")
    running.add_argument("--mdrun", metavar="ARGS", help='write it as --mdrun="..." (default: one core, or a GPU)')
    running.add_argument("--dry-run", action="store_true", help="only check the inputs, and say what it will cost")
    running.add_argument("--workers", type=int, metavar="N", help="runs at a time (default: one for each core)")
    running.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler, in place of local cores")


def _add_comparison_flags(parser: argparse.ArgumentParser) -> None:
    """Add the results to compare, and what to compare them by."""
    parser.add_argument("results", nargs="+", metavar="RESULT", help="folders of `fit` or `shoot`, or model files")
    parser.add_argument("--labels", nargs="+", metavar="TEXT", help="one for each (default: temperatures, or paths)")
    parser.add_argument(
        "--names", nargs="+", metavar="NAME", help="of the CVs, if the results call the same ones otherwise"
    )
    add_ends(parser)
    parser.add_argument(
        "--state",
        nargs="+",
        action="append",
        metavar=("NAME", "Q"),
        help="a name, a centre and a radius; compares the rate constants between such states. A name may come twice",
    )
    parser.add_argument("--precision", type=float, default=0.05, help="of a simulated time (default: 0.05)")
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (default: 0)")
    add_units(parser)
    parser.set_defaults(energy_unit=None)
