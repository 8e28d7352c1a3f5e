import zlib

import pytest

from tests.lightning import helpers


@pytest.fixture(autouse=True)
def _run_in_a_temporary_folder(tmp_path, monkeypatch):
    """A Trainer writes its logs and the tuner's checkpoints into the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _quieten_every_other_test(request, monkeypatch):
    """The rest run with the defaults that users have. A test's name decides which it is."""
    if zlib.crc32(request.node.name.encode()) % 2:
        monkeypatch.setattr(helpers, "DEFAULT_OPTIONS", helpers.QUIET)
