"""How many compiled programs a CPU should run side by side, each called from its own thread."""

import os
import re
import weakref
from typing import Any

# A callback may not expect threads. LAPACK shares a batch among XLA's threads and waits for them,
# so as many such calls as there are threads would wait for ever.
_RUNS_ALONE = re.compile(r'custom_call_target="(\w*callback|lapack(?!.*num_batch_dims="0"))')
_verdicts: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def can_share(compiled: Any) -> bool:
    """Whether several calls of a `jax.stages.Compiled` may be under way at once."""
    if compiled not in _verdicts:
        text = compiled.as_text()
        _verdicts[compiled] = text is not None and not _RUNS_ALONE.search(text)
    return _verdicts[compiled]
