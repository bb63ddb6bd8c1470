"""Progress reports."""

import contextlib
from collections.abc import Callable, Iterator

Progress = bool | Callable[[float], object]


@contextlib.contextmanager
def reporter(progress: Progress, label: str) -> Iterator[Callable[[float], object]]:
    """Yields a function that takes the fraction done: the user's own, a bar, or one that idles."""
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda fraction: None
    else:
        from tqdm import tqdm

        form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=1000, desc=label, bar_format=form) as bar:
            yield lambda fraction: bar.update(round(1000 * fraction) - bar.n)
