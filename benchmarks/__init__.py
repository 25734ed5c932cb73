"""Benchmarks. Run each from the project's root as `python -m benchmarks.<name>`."""

import os

# So that a command needs no folder in its name.
_FOLDERS = "accuracy", "speed", "theory", "_harness"
__path__ += [os.path.join(__path__[0], folder) for folder in _FOLDERS]
