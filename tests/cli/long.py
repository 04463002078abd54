import os

import pytest

LONG = os.environ.get("IVM_LONG_TESTS") == "1"
#: Each process that a test starts costs a second or two of imports.
long = pytest.mark.skipif(not LONG, reason="slow; set IVM_LONG_TESTS=1")
