"""What decides how a CPU's cores are shared among runs, each called from its own thread."""

import os
import re
import weakref
from typing import Any

import jax

from jboost._core.types import Jaxpr
from jboost._kernels import native
from jboost._kernels.programs import Compiled

# A callback may not expect threads. LAPACK shares a batch among XLA's threads and waits for them,
# so as many such calls as there are threads would wait for ever.
_RUNS_ALONE = re.compile(r'custom_call_target="(\w*callback|lapack(?!.*num_batch_dims="0"))')
_verdicts: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def can_share(program: Compiled) -> bool:
    """Whether several calls of a program may be under way at once."""
    if not isinstance(compiled := program.function, jax.stages.Compiled):
        return False  # it would follow the settings of whichever thread calls it
    if compiled not in _verdicts:
        text = compiled.as_text()
        _verdicts[compiled] = text is not None and not _RUNS_ALONE.search(text)
    return _verdicts[compiled]


def suits_one_kernel(jaxpr: Jaxpr) -> bool:
    """Whether a program is likely to become one kernel, as far as that shows before compiling."""
    if not (native.is_enabled() and native.is_light(jaxpr)):
        return False
    if jaxpr not in _verdicts:
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxpr.in_avals]
        try:
            native.checked(jax.jit(native.as_kernel(jaxpr)).lower(*shapes))
        except Exception:  # a fault of the function's own is raised again by the ordinary program
            _verdicts[jaxpr] = False
    return _verdicts.setdefault(jaxpr, True)
