"""Progress on standard error: a bar on a terminal, and a few plain lines in a log."""

import math
import sys
import time
from typing import Self

from tqdm import tqdm

_SECONDS_A_LINE = 30


class Display:
    def __init__(self, is_shown: bool, total: int = 0, unit: str = "") -> None:
        self._is_shown, self._total, self._unit = is_shown, total, unit
        self._start, self._last_line = time.monotonic(), -math.inf
        self._has_bar = is_shown and total > 0 and sys.stderr.isatty()
        self._bar = tqdm(total=total, unit=unit, leave=False, disable=not self._has_bar)
        self._shown: object = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()

    def line(self, text: str) -> None:
        if self._is_shown:
            self._last_line = time.monotonic()
            elapsed = tqdm.format_interval(self._last_line - self._start)
            print(f"[{elapsed}] {text}", file=sys.stderr)

    def count(self, done: int, note: str = "") -> None:
        """Shows that `done` of the total are done. A log gets a line only now and then."""
        if self._has_bar:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)
        elif done != self._shown and time.monotonic() - self._last_line > _SECONDS_A_LINE:
            self._shown = done
            self.line(", ".join(filter(None, [f"{done} of {self._total} {self._unit}s", note])))
