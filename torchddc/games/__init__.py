"""Dynamic games. These modules register what each public function does with a ``Game``."""

from torchddc.games import contents as contents
from torchddc.games import counterfactual as counterfactual
from torchddc.games import review as review
from torchddc.games import starts as starts
from torchddc.games import verbs as verbs
