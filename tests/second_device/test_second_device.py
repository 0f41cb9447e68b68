import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch can't register a device written in Python",
)
@pytest.mark.parametrize("chosen", [{}, {"SPECRANK_DEVICE": "simulated-mps"}], ids=["gpu", "mps"])
def test_every_module_on_a_second_device(chosen):
    """In a process of its own, since the device stays registered."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/second_device/checks.py"]
    root, environment = Path(__file__).parents[2], os.environ | chosen
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
