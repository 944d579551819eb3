"""The paper's own numerical procedures. Slow, but independent of the closed forms that they check."""

from policies.iterative.net_gain import IterativeNgm
from policies.iterative.whittle import IterativeWimwf

__all__ = ["IterativeNgm", "IterativeWimwf"]
