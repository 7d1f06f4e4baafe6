"""Every check of the verdict passes runs that are right, and fails runs with the fault that it looks for."""

import ast
import re
from pathlib import Path

import pytest

import mdlangevin as ml
from mdlangevin import diagnostics

from . import cases as c

# For each check, a case that it passes and one that it fails.
ALWAYS_LISTED = {
    "Whiteness": (c.right_fit, c.too_much_friction),
    "Variance": (c.right_fit, c.too_much_friction),
    "Normality": (c.right_fit, c.glitches),
    "Velocity autocorrelation": (c.right_fit, c.too_much_friction),
    "Outcomes": (c.right_fit, c.shots_to_one_side),
    "Transmission": (c.right_fit, c.too_much_friction),
    "Width of the wells": (c.right_fit, c.shallow_model_with_basin_runs),
    "Slow variables": (c.true_model_with_basin_runs, c.shallow_model_with_basin_runs),
    "Mass": (c.right_fit, c.wrong_mass),
    "Effective mass": (c.effective_mass, c.bare_mass),
    "Precision": (c.right_fit, c.few_shots),
    "Best supported model": (c.true_model, c.too_much_friction),
    "Window for tau": (c.corrected_at_small_tau, c.corrected_at_large_tau),
    "Recovered noise": (c.corrected_at_small_tau, c.corrected_at_large_tau),
    "Markovian lag": (c.diffusion, c.memory_as_diffusion),
    "High friction": (c.high_friction_as_diffusion, c.inertia_as_diffusion),
    "Estimate with no model": (c.true_model_with_windows, c.shallow_model_with_windows),
    "Hysteresis": (c.right_windows, c.lagging_windows),
    "Length of the windows": (c.right_windows, c.windows_with_a_slow_force),
    "Neighbouring torsions": (c.free_neighbour, c.stuck_neighbour),
    "Evidence for the profile": (c.right_windows, c.windows_with_a_gap),
    "Evidence for the time": (c.counted, c.right_windows),
    "Memory kernel": (c.true_torsion, c.sticky_torsion),
    "Counted passages": (c.true_torsion, c.sticky_torsion),
}
# These pass by saying nothing, so their first case is the second without its fault.
LISTED_IF_FAILED = {
    "Likelihood": (c.true_model, c.almost_no_friction),
    "Convergence": (c.right_fit, c.unconverged),
    "Bias": (c.true_model, c.undeclared_bias),
    "Only reactive shots": (c.true_model, c.only_transition_paths),
    "Range": (c.true_model, c.model_of_half_the_range),
    "Coverage": (c.right_fit, c.wells_alone),
    "Estimator": (c.corrected_at_small_tau, c.uncorrected),
    "Inertia": (c.diffusion, c.diffusion_as_inertia),
    "Relaxation": (c.diffusion, c.frames_beyond_relaxation),
    "Settled bias": (c.diffusion_under_umbrellas, c.diffusion_under_recorded_forces),
    "Overlap": (c.right_windows, c.windows_with_a_gap),
    "Transient": (c.right_windows, c.unrelaxed_windows),
    "Equilibrium": (c.counted, c.shots_declared_at_equilibrium),
}
CHECKS = ALWAYS_LISTED | LISTED_IF_FAILED
# The other cases need runs or fits of their own, and are left to the slow tests.
QUICK = {
    c.right_fit,
    c.true_model,
    c.too_much_friction,
    c.almost_no_friction,
    c.glitches,
    c.shots_to_one_side,
    c.unconverged,
    c.undeclared_bias,
    c.only_transition_paths,
    c.model_of_half_the_range,
    c.few_shots,
}


def table(column):
    return [
        pytest.param(check, pair[column], id=check, marks=[pytest.mark.slow] * (pair[column] not in QUICK))
        for check, pair in CHECKS.items()
    ]


@pytest.mark.parametrize(("check", "case"), table(0))
def test_it_passes(check, case):
    found = c.findings(case).get(check)
    assert found is None if check in LISTED_IF_FAILED else found.level == "good", found


@pytest.mark.parametrize(("check", "case"), table(1))
def test_it_fails(check, case):
    found = c.findings(case)[check]
    assert found.level in ("doubtful", "bad"), found


@pytest.mark.slow
def test_a_rotamer_that_was_never_reached_is_a_doubt_and_campaigns_add_up():
    one, other = (c.windows().select(range(start, 13, 2)) for start in (0, 1))
    one = one.replace(rotamers=[("chi2", [[90, 9, 0], [8, 80, 0], [0, 0, 0]])])
    other = other.replace(rotamers=[("chi2", [[80, 8, 0], [9, 90, 0], [0, 0, 0]])])
    assert min(one.rotamers[0].widest, other.rotamers[0].widest) > 1 / 3
    diagnosis = c.profile(ml.Ensemble.concatenate([one, other]))
    assert diagnosis.profile_verdict == "doubtful"
    assert "Neighbouring torsions: chi2 never reached gauche-" in diagnosis.summary()
    once = c.windows().replace(rotamers=[("chi2", [[170, 17, 1], [17, 170, 0], [0, 0, 0]])])
    assert "Neighbouring torsions: chi2 never left gauche-" in c.profile(once).summary()


@pytest.mark.slow
def test_a_named_method_does_not_escape_the_check_of_the_bias():
    assert "Settled bias" in [one.check for one in c.diffusion_under_recorded_forces("overdamped").problems]


def checks_in(source):
    """The first argument of each `Finding` in a module: a text, or a name to which the module assigns texts."""
    nodes, texts = list(ast.walk(ast.parse(source))), {}
    for node in (node for node in nodes if isinstance(node, ast.Assign)):
        names, values = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
        for name, value in zip(names, values, strict=False):
            if isinstance(value, ast.Constant):
                texts.setdefault(ast.unparse(name), set()).add(value.value)
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Finding":
            name = node.args[0]
            if not ast.unparse(name).endswith(".check"):  # that of another finding
                yield from [name.value] if isinstance(name, ast.Constant) else texts[ast.unparse(name)]


def test_the_table_and_the_manual_hold_every_check():
    files = Path(diagnostics.__file__).parent.rglob("*.py")
    assert {check for file in files for check in checks_in(file.read_text(encoding="utf-8"))} == set(CHECKS)
    manual = (Path(__file__).parents[2] / "docs" / "report.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| ([A-Z][A-Za-z ]+) \|", manual.split("## The checks")[1], re.M)) == set(CHECKS)
