import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch can't register a device written in Python",
)
def test_every_module_on_a_second_device():
    """In a process of its own, since the device stays registered."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/second_device/checks.py"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
