"""What the pictures have in common: colours, axes and files."""

import io
import math
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SMALLEST = 1e-12


def render(figure: Figure, kind: str) -> bytes:
    """The figure as a "pdf", "png" or "svg" file. The same figure gives the same bytes."""
    file, undated = io.BytesIO(), {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
    # Publishers refuse Type 3 fonts.
    with rc_context({"pdf.fonttype": 42, "svg.hashsalt": "jcde"}):
        figure.savefig(file, format=kind, dpi=200, metadata=undated.get(kind))
    return file.getvalue()


def first_shown(evaluations: float) -> float:
    """Where a convergence plot begins. The first random points would only squeeze the rest."""
    return min(100, evaluations / 100)


def log_scale_with_zero(axes: Any, values: np.ndarray) -> None:
    """A logarithmic y axis for values >= 0, with a place for 0 at its foot."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size:
        axes.set(ylim=(-0.05, 1), yticks=[0])
        return
    high = min(math.ceil(math.log10(positive.max())), 300)
    floor = _SMALLEST * min(positive.max(), 1)
    low = min(math.floor(math.log10(max(positive.min(), floor))), high - 1)
    stride = math.ceil((high - low) / 5)
    powers = range(high, low - stride, -stride)
    least = 10.0 ** powers[-1]
    axes.set_yscale("symlog", linthresh=least, linscale=0.8 * stride)
    axes.set_yticks([0, *(10.0**power for power in powers)])
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylim(-0.2 * least, 10 ** (high + 0.1 * stride))


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9", lw=0.6)
    axes.set_axisbelow(True)
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())  # they would run into each other
