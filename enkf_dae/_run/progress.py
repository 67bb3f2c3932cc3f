"""A progress bar over log time, in which the work is spread about evenly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._basics.rounding import TINY
from .._basics.run_checks import NEVER
from .._flow.clock import Clock


@contextmanager
def progress_bar(shown: bool, tau: float, t_final: float) -> Iterator[Callable[[float, float], None]]:
    """Yield a function that moves the bar, on standard error, to a time and a misfit."""
    if not shown:
        yield lambda t, misfit: None
        return
    from tqdm.auto import tqdm

    clock = Clock(tau)
    layout = "{percentage:3.0f}%|{bar}| " * (t_final < NEVER) + "{elapsed}{postfix}"
    with tqdm(total=1.0, miniters=0, bar_format=layout) as bar:

        def advance(t: float, misfit: float) -> None:
            bar.set_postfix_str(f"t={t:.3g}, misfit={misfit:.3g}", refresh=False)
            bar.update(min(clock.of(t) / max(clock.of(t_final), TINY), 1.0) - bar.n)

        yield advance
