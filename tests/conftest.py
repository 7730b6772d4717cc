import os

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.harness")
os.environ.pop("INGESTD_CONFIG", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def site(tmp_path):
    from tests.harness import Site

    made = Site(tmp_path)
    yield made
    made.close()
