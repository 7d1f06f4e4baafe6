"""The commands and their flags. argparse, because ``-f shots/*.xtc`` needs a flag with any number of values."""

import argparse
from typing import Any, NoReturn

from .._version import __version__
from ..errors import InputError
from .flags import add_cvs, add_ends, add_inputs, add_model_file, add_model_options, add_units, number_or_word
from .shoot import add_campaign_flags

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

    shoot = command("shoot", "run shots with GROMACS until there are enough, then fit and report", "out")
    add_cvs(shoot.add_argument_group("the CV", "SEL is an MDAnalysis selection or an index group."))
    add_campaign_flags(shoot)
    add_units(shoot)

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
    add_units(fit)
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
    rate.add_argument(
        "--precision", type=float, default=0.015, help="relative error of the simulation (default: 0.015)"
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
