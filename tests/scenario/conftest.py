import pathlib
import shutil
import tempfile

import pytest

from harness import Lab


@pytest.fixture
def lab():
    # Not tmp_path: a Unix socket's path must be short, and other users must reach it.
    folder = pathlib.Path(tempfile.mkdtemp(prefix="penstock-"))
    folder.chmod(0o755)
    started = Lab(folder)
    try:
        yield started
        started.close()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def redis(lab):
    return lab.redis()


@pytest.fixture(params=["memory", "redis"])
def store(request, lab):
    """None for the memory store, else a Redis: a test that takes this runs on both."""
    return lab.redis() if request.param == "redis" else None


@pytest.fixture
def serve(lab, store):
    """Starts a node with this config on the test's store."""
    return lambda config=None, **options: lab.node(config, store, **options)
