"""Runs commands in this process, as a user types them."""

import json

import pytest
from click.testing import CliRunner

from dispatcher.cli.main import main


def run(*arguments, status=0):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def replay(config, *arguments):
    text = run("replay", "--config", config, "--json", *arguments).stdout
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)
