"""A progress bar that shows in terminals and notebooks and stays out of logs."""

import importlib.util
import sys
from typing import Any

import jax
from tqdm import tqdm


def progress_bar(progress: bool | None, **options: Any) -> tqdm:
    """True always shows a bar and False never does. None shows one to a person, after a second."""
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched and jax.process_index() == 0 if progress is None else bool(progress)
    widget = shown and notebook and importlib.util.find_spec("ipywidgets")
    bar = importlib.import_module("tqdm.auto").tqdm if widget else tqdm
    return bar(disable=not shown, delay=0 if progress else 1, dynamic_ncols=True, **options)
