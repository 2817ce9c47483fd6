"""A progress display for long computations, on standard error."""

import sys
import time
from typing import Any

PATIENCE = 3.0


class Progress:
    """One line that is rewritten as work goes on.

    `show` is True, False, or None to appear only after a few seconds, in a terminal or notebook.
    """

    def __init__(self, show: bool | None, total: int | None = None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._show = watched if show is None else show
        self._from = time.monotonic() + (PATIENCE if show is None else 0.0)
        self._total = total
        self._display: Any = None
        self._cell: Any = None

    def update(self, text: str, done: int = 0) -> None:
        """Say what is happening, and how much of the total is `done`."""
        if not self._show or time.monotonic() < self._from:
            return
        if "ipykernel" in sys.modules:
            self._in_notebook(text if self._total is None else f"{text}: {done / self._total:.0%}")
            return
        if self._display is None:
            from rich import console, progress

            columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
            clock = progress.TimeElapsedColumn() if self._total is None else progress.TimeRemainingColumn()
            self._display = progress.Progress(
                *columns, clock, console=console.Console(stderr=True), redirect_stdout=False
            )
            self._display.add_task(text, total=self._total)
            self._display.start()
        self._display.update(self._display.task_ids[0], description=text, completed=done)

    def _in_notebook(self, line: str) -> None:
        # A plain output that is updated needs no widgets, and can leave nothing in the saved notebook.
        from IPython.display import display

        if self._cell is None:
            self._cell = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._cell.update({"text/plain": line}, raw=True)
        # Notebooks limit the rate of messages.
        self._from = time.monotonic() + 0.2

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._display is not None:
            self._display.stop()
        if self._cell is not None:
            self._in_notebook("")
