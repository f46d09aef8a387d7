"""A progress bar for long loops."""

import sys
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm as Bar


def progress_bar(total: int, label: str, show: bool | None) -> "Bar":
    """A tqdm bar. By default it appears in terminals and notebooks, once a second has passed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without widgets a notebook gets the text bar, and a warning
        from tqdm.auto import tqdm

    interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    shown = interactive if show is None else show
    return tqdm(total=total, desc=label, unit="fit", disable=not shown, delay=0 if show else 1, leave=False)
