import numpy as np
import pytest

import mdlangevin as ml
from mdlangevin.shooting.outcomes import outcomes, transition_paths

TO_A, TO_B, NEITHER, B_THEN_A = [0, -0.5, -1, -2], [0, 0.4, 0.8, 1.2], [0, 0.1, 0], [0, 1, 0, -1]


def two_way(*runs):
    return ml.Ensemble(runs, 1, shots=np.arange(len(runs)) // 2, directions=[1, -1] * (len(runs) // 2), basins=(-1, 1))


def test_a_counted_example():
    fate = outcomes(two_way(TO_B, TO_A, TO_B, B_THEN_A, TO_A, NEITHER, TO_A, TO_B))
    assert fate.first_basin.tolist() == ["B", "A", "B", "B", "A", "uncommitted", "A", "B"]
    assert fate.last_basin[3] == "A"
    assert fate.entry.tolist() == [3, 2, 3, 1, 2, -1, 2, 3]
    assert (fate.acceptance, fate.committor, fate.all_reactive) == (0.5, 4 / 7, False)
    assert fate.shot_committor.tolist() == [0.5, 1, 0, 0.5]


def test_paths_go_from_a_to_b_with_the_shared_frame_once():
    paths = transition_paths(two_way(TO_B, TO_A, TO_B, TO_B, TO_A, TO_B[1:]))
    assert [path.tolist() for path in paths] == [[-1, -0.5, 0, 0.4, 0.8, 1.2]] * 2


def test_halves_that_always_agree_count_as_one_sample():
    fate = outcomes(two_way(*[TO_A, TO_A, TO_B, TO_B] * 50))
    assert fate.committor_error == pytest.approx(np.sqrt(0.25 / 99))


def test_a_broken_half_counts_once_and_gives_no_path():
    ensemble = ml.Ensemble([NEITHER, TO_B[2:], TO_A], 1, shots=[0, 0, 0], directions=[1, 0, -1], origins="ffb")
    fate = outcomes(ensemble, (-1, 1))
    assert (fate.first_basin.tolist(), fate.committor, fate.acceptance) == (["B", "B", "A"], 0.5, 1)
    assert transition_paths(ensemble, (-1, 1)) == []


def test_unpaired_runs_have_a_committor_but_no_acceptance():
    ensemble = ml.Ensemble([TO_B] * 8, 1)
    fate = outcomes(ensemble, (-1, 1))
    assert (fate.committor, fate.committor_error, fate.all_reactive) == (1, 0.1, False)
    assert np.isnan(fate.acceptance)
    with pytest.raises(ml.InputError, match="need basins"):
        outcomes(ensemble)
