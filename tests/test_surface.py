"""A program written against any release keeps working."""

import json
from pathlib import Path

import pytest

from .surface import surface

RELEASES = sorted((Path(__file__).parent / "samples").glob("surface_*.json"))


CHANGED_DEFAULTS = {("mdlangevin.shoot", "mdrun"): "None", ("mdlangevin shoot --mdrun", "default"): "None"}
"""By (name, argument), the new default of each that was changed on purpose. CHANGELOG.md lists the same."""


def parsed(arguments):
    """The positional names in order, and the default of every argument; None if it is required."""
    parts = [argument.partition("=") for argument in arguments]
    defaults = {name.lstrip("*"): default if sign else None for name, sign, default in parts}
    return [name for name, _, _ in parts if not name.startswith("*")], defaults


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_name_attribute_argument_flag_and_default_is_still_there(release):
    now = surface()
    for name, recorded in json.loads(release.read_text()).items():
        assert name in now
        (old_order, old), (order, new) = parsed(recorded), parsed(now[name])
        assert order[: len(old_order)] == old_order, name
        assert old.keys() <= new.keys(), name
        for argument, default in new.items():
            if argument not in old:
                assert default is not None, (name, argument)
            elif old[argument] is not None:
                assert default == CHANGED_DEFAULTS.get((name, argument), old[argument]), (name, argument)
