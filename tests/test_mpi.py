"""Run the tests that are marked `ranks` under mpiexec."""

import re
from pathlib import Path

import pytest
from commands import python


@pytest.mark.mpiexec
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_several_ranks(ranks):
    options = ["-q", "-p", "no:cacheprovider", "--timeout=60"]
    output = python("-m", "pytest", Path(__file__).parent, *options, ranks=ranks, limit=320)
    assert len(re.findall(r"\d+ passed", output)) == ranks
