import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # At the default, collecting takes 7% of the tests' time.


@pytest.fixture(scope="session")
def reference():
    """The folder of reference cases and recordings, which is not part of the project."""
    folder = Path(os.environ.get("ISDG_REFERENCE_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip("no reference data: set ISDG_REFERENCE_DATA to the folder that holds cases/")
    return folder
