"""The samplers by name. A new one is a subclass of `Sampler`, and a last line here: its position seeds its draws.

Nothing heavy is imported until a class is asked for, so the command line can list them at once.
"""

import pkgutil
from typing import Any, NamedTuple


class Method(NamedTuple):
    title: str
    place: str  # of its class, as module:name

    def load(self) -> Any:
        """Import its subclass of `Sampler`."""
        return pkgutil.resolve_name(self.place)


METHODS = {
    "gibbs": Method("Gibbs", "mpibvs.engines.mcmc.gibbs:Gibbs"),
    "bas": Method("BAS", "mpibvs.engines.samplers.bas:AdaptiveSampler"),
    "ssbm": Method("SSBM", "mpibvs.engines.samplers.ssbm:StochasticSearch"),
}
