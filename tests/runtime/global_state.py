"""Use the package step by step, and print as JSON what each step changed in the state that a process shares.

A script, because only a new process shows what importing does. The libraries that we depend on are imported first:
what they do on import, they would do to any user of theirs.
"""

import copyreg
import gc
import importlib
import json
import locale
import logging
import multiprocessing
import os
import pkgutil
import random
import signal
import sys
import threading
import warnings
from pathlib import Path

import matplotlib
import MDAnalysis
import numba
import numpy as np
from numba.core import event
from threadpoolctl import threadpool_info, threadpool_limits

LIBRARIES = """scipy.stats scipy.signal scipy.sparse.linalg matplotlib.figure MDAnalysis.analysis.base
joblib.externals.loky cloudpickle jinja2 tqdm""".split()  # noqa: SIM905
REGISTRIES = """_READERS _READER_HINTS _SINGLEFRAME_WRITERS _MULTIFRAME_WRITERS _PARSERS _PARSER_HINTS
_SELECTION_WRITERS _CONVERTERS _TOPOLOGY_ATTRS _GUESSERS""".split()  # noqa: SIM905
IDLE = "mdlangevin", "QueueFeederThread"  # our pool waits for the next kernel, and loky's feeder is about to end
C60 = Path(__file__).parents[2] / "data" / "c60"


def state():
    os.umask(umask := os.umask(0))
    listeners = {kind: list(found) for kind, found in event._registered.items() if found}
    return {
        "warning filters": list(warnings.filters),
        "warning display": (warnings.showwarning, warnings.formatwarning),
        "rcParams": repr(dict.items(matplotlib.rcParams)),  # to look up the backend would choose one
        "pyplot": "matplotlib.pyplot" in sys.modules,
        "logging": (logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
        "environment": dict(os.environ),
        "signal handlers": [signal.getsignal(number) for number in sorted(signal.valid_signals())],
        "blocked signals": signal.pthread_sigmask(signal.SIG_BLOCK, []),
        "numpy errors and printing": (np.geterr(), np.get_printoptions()),
        "random states": (repr(np.random.get_state()[1:3]), random.getstate()),  # noqa: NPY002
        "BLAS threads": {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"},
        "threads": [thread.name for thread in threading.enumerate() if not thread.name.startswith(IDLE)],
        "MDAnalysis's registries": [dict(getattr(MDAnalysis, name)) for name in REGISTRIES],
        "MDAnalysis's selections": dict(MDAnalysis.core.selection._SELECTIONDICT),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "copyreg": dict(copyreg.dispatch_table),
        "numba's listeners": listeners,
        "numba's settings": {name: value for name, value in vars(numba.config).items() if name.isupper()},
        "interpreter": (list(sys.path), list(sys.meta_path), sys.getrecursionlimit(), gc.isenabled()),
        "streams and hooks": (sys.stdout, sys.stderr, sys.excepthook, threading.excepthook),
        "process": (Path.cwd(), umask, locale.setlocale(locale.LC_ALL)),
    }


def import_all():
    package = importlib.import_module("mdlangevin")
    for module in pkgutil.walk_packages(package.__path__, "mdlangevin."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)


def project(**options):
    import mdlangevin as ml

    cv = ml.ComDistance(*ml.load_universe(C60 / "heavy_c60_only.tpr").residues)
    return ml.ShootingAnalysis(cv, C60 / "heavy" / "shot00[01]_*.xtc").run(**options)


def fit():
    import mdlangevin as ml
    from mdlangevin import examples

    return ml.fit(examples.shots())


def report():
    import mdlangevin as ml
    from mdlangevin import examples

    ml.write_report(fit(), examples.shots(), "report.html")


def announce_compiling():
    from mdlangevin.runtime import jit

    jit._say_once("a test", "compiling")


STEPS = {
    "import": import_all,
    "compiling": announce_compiling,
    "projection": project,
    "fit": fit,
    "report": report,
    "workers": lambda: project(n_workers=2),
    "progress bar": lambda: project(verbose=True, progressbar_kwargs={"ncols": 80}),
}

if __name__ == "__main__":
    for library in LIBRARIES:
        importlib.import_module(library)
    numba.core.registry.cpu_target.target_context.refresh()  # what numba loads for its first function
    threadpool_limits(2, "blas")
    changes = {}
    for step in sys.argv[1:]:
        before = state()
        STEPS[step]()
        changes[step] = [name for name, value in state().items() if value != before[name]]
    print(json.dumps(changes))
