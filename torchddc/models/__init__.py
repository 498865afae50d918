"""Classic models, written with public names only, so that each is an example to copy."""

from torchddc.models import bus, entry, schooling
from torchddc.models.keane_wolpin import keane_wolpin_94, keane_wolpin_97
from torchddc.numerics.entry import public

bus_engine = public(bus.bus_engine)
entry_exit = public(entry.entry_exit)
work_or_study = public(schooling.work_or_study)

__all__ = ["bus_engine", "entry_exit", "keane_wolpin_94", "keane_wolpin_97", "work_or_study"]
