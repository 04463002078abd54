import os

import pytest

#: `.ci/run` sets IVM_ALL_CLIENTS.
slow = pytest.mark.skipif(
    not any(map(os.environ.get, ["IVM_LONG_TESTS", "IVM_ALL_CLIENTS", "IVM_KILLS"])),
    reason="slow; CI runs it, and so does IVM_LONG_TESTS=1",
)
