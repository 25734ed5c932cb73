"""An optional progress bar, driven from Python so that compiled code holds no callback."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """Yields a function that advances the bar by a number of units."""
    if not shown:
        yield lambda count: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'jboost[progress]'") from error
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
