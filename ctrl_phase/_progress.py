"""Progress bars that appear only once a run has proved to be long."""

from typing import Any

_PATIENCE = 2.0  # seconds


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A tqdm bar on standard error: at once if `show`, never if False, else after a while."""
    from tqdm import tqdm  # not at import time, which is kept near python-control's

    return tqdm(disable=show is False, delay=0 if show else _PATIENCE, leave=False, **options)
