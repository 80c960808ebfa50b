"""System programs that some tests need."""

import os
import shutil

import pytest


def require_program(name):
    """Its path. Without it the test is skipped, saying so; in CI it fails instead."""
    if path := shutil.which(name):
        return path
    if os.environ.get("CI"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"{name} is not installed; .ci/run installs it")
