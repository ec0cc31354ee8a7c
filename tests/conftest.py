import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("VAJAX_TEST_DATA")
    if not folder:
        pytest.skip("set VAJAX_TEST_DATA to the folder of real data files")
    return Path(folder)
