"""Long loops of fits: their limit, and their progress bar."""

import importlib.util
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm as Bar


#: At about a millisecond for the smallest, this many fits take over an hour.
_MOST_FITS = 5_000_000


def check_fit_count(fits: int, what: str, remedy: str) -> None:
    """Raise before a loop that would not end in any useful time."""
    if fits > _MOST_FITS:
        raise ValueError(f"{what} would make {fits:,} fits, and the limit is {_MOST_FITS:,}. {remedy}")


def progress_bar(total: int, label: str, show: bool | None) -> "Bar":
    """A tqdm bar. By default it appears in terminals and notebooks, once a second has passed."""
    # tqdm.auto would warn in a notebook without widgets, and silencing that is not safe in threads.
    widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm
    interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    shown = interactive if show is None else show
    return tqdm(total=total, desc=label, unit="fit", disable=not shown, delay=0 if show else 1, leave=False)
