"""Marks for tests that need what a Windows machine may lack."""

import sys

import pytest

from dmctl.sim.emulators.libraries import find_compiler

compiler = pytest.mark.skipif(find_compiler() is None, reason="there is no C compiler")
pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
