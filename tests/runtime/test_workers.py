import os
import subprocess
import sys
import threading

import pytest

from mdlangevin import InputError
from mdlangevin.runtime.workers import distributed_map


def test_one_worker_is_this_process():
    assert list(distributed_map(lambda item: (item, os.getpid()), "ab")) == [("a", os.getpid()), ("b", os.getpid())]


def test_results_come_in_order_although_a_worker_dies(tmp_path):
    def square(item):
        if item == 25 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return item**2

    assert list(distributed_map(square, range(60), workers=2)) == [item**2 for item in range(60)]
    assert (tmp_path / "died").exists()


def test_an_item_that_kills_every_worker_is_named():
    with pytest.raises(InputError, match="poison: the worker died"):
        list(distributed_map(lambda item: item if item != "poison" else os._exit(1), ["a", "poison", "b"], workers=2))


def test_an_error_is_raised_in_its_turn():
    results = distributed_map(lambda item: 1 / item, [2, 0, 4], workers=2)
    assert next(results) == 0.5
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "from mdlangevin.runtime.workers import distributed_map\n"
        "def double(item): return 2 * item\n"
        "print(list(distributed_map(double, range(3), workers=2)))\n"
    )
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True).strip() == "[0, 2, 4]"


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "client": object()}])
def test_bad_options(options):
    with pytest.raises(InputError, match="workers"):
        distributed_map(abs, [1], **options)


def test_work_that_cannot_be_sent():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        distributed_map(lambda item: lock, [1], workers=2)
