"""A progress bar for long loops."""

import importlib.util
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm as Bar


def progress_bar(total: int, label: str, show: bool | None) -> "Bar":
    """A tqdm bar. By default it appears in terminals and notebooks, once a second has passed."""
    # tqdm.auto would warn in a notebook without widgets, and silencing that is not safe in threads.
    widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets") is not None
    tqdm = importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm
    interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    shown = interactive if show is None else show
    return tqdm(total=total, desc=label, unit="fit", disable=not shown, delay=0 if show else 1, leave=False)
