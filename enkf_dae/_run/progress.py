"""A progress bar on standard error."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool, share_done: Callable[[float], float] | None) -> Iterator[Callable[[float, float], None]]:
    """Yield a function that moves the bar to a time and a misfit. A run with no set end has no `share_done`."""
    if not shown:
        yield lambda t, misfit: None
        return
    from tqdm.auto import tqdm

    layout = "{percentage:3.0f}%|{bar}| " * (share_done is not None) + "{elapsed}{postfix}"
    with tqdm(total=1.0, miniters=0, bar_format=layout) as bar:

        def advance(t: float, misfit: float) -> None:
            bar.set_postfix_str(f"t={t:.3g}" + f", misfit={misfit:.3g}" * math.isfinite(misfit), refresh=False)
            bar.update(0.0 if share_done is None else min(share_done(t), 1.0) - bar.n)

        yield advance
