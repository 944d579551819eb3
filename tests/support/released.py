"""The code of the last release, from this repository's history."""

import subprocess

import pytest

from tests.support.programs import ROOT, require

RELEASE = "530ad79"


def unpack_release(folder, release=RELEASE):
    """`python -m dispatcher` runs the release when it is started in this folder."""
    archive = subprocess.run(
        [require("git"), "-C", ROOT, "archive", release, "dispatcher", "policies"], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"this copy has no git history back to the release, {release}")
    folder.mkdir()
    subprocess.run([require("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
    return folder
