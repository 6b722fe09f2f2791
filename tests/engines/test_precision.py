"""No product falls to TF32 on a GPU. This reads the programs that are exported for CUDA, and runs none."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def test_every_product_asks_for_full_precision():
    script, environment = (
        Path(__file__).with_name("precision.py"),
        os.environ | {"INGRAPE_SCHEDULE": "accelerator"},
    )
    counts = json.loads(subprocess.check_output([sys.executable, script], env=environment))
    assert counts.pop("a plain product") == 1
    assert set(counts.values()) == {0}, counts
