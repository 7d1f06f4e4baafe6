"""The steps of `fit`: what each is handed, and what the record says of them."""

import sys
from pathlib import Path

import numpy as np

import mdlangevin as ml

from .. import known

PACKAGE = Path(ml.__file__).parent


def test_the_estimators_never_see_the_ensemble(shots):
    """Only the first step does, which sorts the runs and checks the options against them."""
    handed = set()

    def watch(frame, event, _):
        code = frame.f_code
        arguments = code.co_varnames[: code.co_argcount] if event == "call" else ()
        if any(isinstance(frame.f_locals.get(name), ml.Ensemble) for name in arguments):
            caller, file = Path(frame.f_back.f_code.co_filename), Path(code.co_filename)
            if {"inference", "sampling"} & set(
                file.parent.parts[len(PACKAGE.parts) :]
            ) and "kinetics" not in caller.parts:
                handed.add(file.stem)

    runs = ml.Ensemble.concatenate([shots.select(range(40)), known.umbrella_windows([-1.0, 1.0], 50, 10, 0.02, seed=0)])
    ml.fit(runs)  # compiles what it needs
    before = sys.getprofile()
    sys.setprofile(watch)
    try:
        ml.fit(runs)
    finally:
        sys.setprofile(before)
    assert handed == {"fitting", "options", "runs", "checks"}


def test_runs_that_serve_the_profile_alone_are_named_also_where_the_others_are_cut_at_swaps():
    first, second, third = known.stiff_torsion(3, 40, 0.02, seed=3).runs
    swapped = np.arange(len(first)) // 50 % 2 == 1
    series = [np.where(swapped, first, second), np.where(swapped, second, first), third]
    model = ml.fit(ml.Ensemble(series, 0.02, 2 * np.pi, profile_only=[False, False, True]), memory=0)
    assert model.measured.swaps == 1.0
    assert any(choice.startswith("dynamics: from 2 of the 3 runs") for choice in model.record.choices)
