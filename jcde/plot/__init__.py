"""Pictures of one solve. They need matplotlib, which the extra `plot` installs.

Each function draws into a new figure, or into the figure or subfigure that it is given, and
returns it. None uses pyplot, so they work without a screen; pass `plt.figure()` to see a window.
"""

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Pictures need matplotlib: install jcde's extra `plot`.") from error

from jcde.plot.contours import has_landscape, landscape
from jcde.plot.history import convergence
from jcde.plot.panels import profiles
from jcde.plot.style import render
from jcde.plot.trade_offs import front

__all__ = ["Figure", "convergence", "front", "has_landscape", "landscape", "profiles", "render"]
