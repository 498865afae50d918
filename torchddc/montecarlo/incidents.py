"""Show each warning of a study once."""

import contextlib
import re

from torchddc.errors import CellWarning, Outlet, diverted


def without_repeats() -> contextlib.AbstractContextManager[None]:
    """Show each warning once, though the counts in its text may differ from chunk to chunk."""
    seen: set[tuple[type, str]] = set()

    def once(message: str, category: type[Warning], pass_on: Outlet) -> None:
        key = category, re.sub(r"\b\d[\d,.]*", "#", message)
        if key not in seen or category is CellWarning:  # labels may differ in a digit alone
            pass_on(message, category)  # if a filter makes it an error, it is raised every time
            seen.add(key)

    return diverted(once)
