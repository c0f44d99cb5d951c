import os
from pathlib import Path

import pytest

from experiments.harness.recordings import FOLDERS


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("PDANSE_DATA", Path(__file__).parents[3] / "shared" / "data"))
    if not all((folder / name).is_dir() for name in FOLDERS.values()):
        pytest.skip("set PDANSE_DATA to the folder of recordings to run it")
    return folder
