"""Say what a long step is doing. Nothing here is collective, and rank 0 alone speaks."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rbtofe.common.process import is_root

FIRST_WORD, INTERVAL = 3.0, 15.0  # seconds
_steps: list[object] = []


@contextmanager
def showing(step: str, detail: Callable[[], str] = str) -> Iterator[None]:
    """Log `step` once it has lasted a few seconds, and at intervals until it ends.

    Of nested steps the innermost is shown. `detail` gives more words at the time of each line.
    """
    began, done = time.monotonic(), threading.Event()

    def speak() -> None:
        wait = FIRST_WORD
        while not done.wait(wait):
            if _steps[-1:] == [done]:
                words = ": ".join(filter(None, (step, detail())))
                logging.getLogger("rbtofe").info(f"{words} ({time.monotonic() - began:.0f} s)")
            wait = INTERVAL

    _steps.append(done)
    if is_root():
        threading.Thread(target=speak, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        _steps.remove(done)
