import re

import pytest
import typer

from voxkit.cli import help as headings
from voxkit.cli import make_app

COMMANDS = typer.main.get_command(make_app()).commands


def test_every_command_is_listed_once_under_its_job(run):
    out = run("--help").out
    assert sorted(re.findall(r"(?m)^  ([a-z]+)  ", out)) == sorted(COMMANDS)
    assert re.search(r"(?m)^Archive:\n  archive .*\n(    .*\n)*  restore ", out)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_listed_once(run, name):
    flags = [part.opts[0] for part in COMMANDS[name].params if part.param_type_name == "option"]
    listed = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", run(name, "--help").out)
    assert sorted(listed) == sorted([*flags, "--help"])


def test_the_headings_name_only_options_that_exist():
    for _, commands, names in headings._PURPOSES:
        known = {part.name for name in commands or COMMANDS for part in COMMANDS[name].params}
        assert set(names.split()) - known <= {"help"}
