"""RC51 to RC57: the cheapest daily rations for cattle, by the amount of each feed.

The organisers' tables have a column for each feed: its price, then what it contains.
"""

import jax.numpy as jnp
from jax import Array

from jcde.problems.definition import Definition, Definitions, Table, Values

_BEEF_FEEDS, _DAIRY_FEEDS = 59, 64
_ROUGHAGES, _CONCENTRATES = slice(0, 17), slice(33, None)
_RANGED = "protein", "nutrients", "calcium", "phosphorus", "roughage", "moisture", "concentrates"
_MOST = 10


def _beef(best_known: float, dry_matter: float, *ranges: tuple[float, float]) -> Definition:
    """A ration with so much dry matter, and a range for each quantity in `_RANGED`."""

    def ration(x: Array, table: Array) -> Values:
        cost, dry, moisture, nutrients, protein, calcium, phosphorus = table @ x
        shares = jnp.stack([jnp.sum(x[_ROUGHAGES]), moisture]) / jnp.sum(x)
        amounts = protein, nutrients, calcium, phosphorus, *shares, jnp.sum(x[_CONCENTRATES])
        g = {
            name: {"least": least - amount, "most": amount - most}
            for name, amount, (least, most) in zip(_RANGED, amounts, ranges, strict=True)
        }
        return cost, g, {"dry_matter": dry - dry_matter}

    data = (Table("FunctionRM_feed.txt"),)
    return Definition(ration, [0] * _BEEF_FEEDS, [_MOST] * _BEEF_FEEDS, best_known, data)


def _dairy(best_known: float, *needs: float) -> Definition:
    """A ration with exactly so much energy, of two amino acids, of two minerals, and protein."""

    def ration(x: Array, table: Array) -> Values:
        totals = table @ x
        cost, amino_acids, energy, minerals = totals[0], totals[1:11], totals[11:12], totals[12:]
        amounts = [energy, amino_acids[:2], minerals, jnp.sum(amino_acids, keepdims=True)]
        return cost, None, {"need": jnp.concatenate(amounts) - jnp.array(needs, x.dtype)}

    data = (Table("FunctionRM_dairy.txt"),)
    return Definition(ration, [0] * _DAIRY_FEEDS, [_MOST] * _DAIRY_FEEDS, best_known, data)


PROBLEMS = Definitions(
    rc51=_beef(
        4550.8511497, 6.9, (1.09, 2.17), (4.87, 5.2), (0.043, 0.086), (0.023, 0.046),
        (0.295, 0.36), (0.3, 0.4712), (9.2, 11.5),
    ),
    rc52=_beef(
        3348.9821493, 9.8, (1.28, 2.56), (7.3, 7.81), (0.005, 0.094), (0.031, 0.062),
        (0.2, 0.24), (0.3, 0.4), (9.8, 16.4),
    ),
    rc53=_beef(
        4997.606929, 8.7, (1.17, 2.34), (6.94, 7.43), (0.038, 0.076), (0.034, 0.068),
        (0.085, 0.111), (0.25, 0.4), (11.6, 14.5),
    ),
    rc54=_beef(
        4240.5482538, 5.6, (0.56, 1.12), (3.23, 3.46), (0.018, 0.036), (0.0116, 0.04),
        (0.25, 0.9), (0.3, 0.4384), (7.47, 9.34),
    ),
    rc55=_dairy(6696.4145128, 25.67, 0.0218, 0.062, 0.034, 0.021, 0.999),
    rc56=_dairy(14746.58, 65.24, 0.066, 0.159, 0.103, 0.052, 2.644),
    rc57=_dairy(3213.2917019, 30.05, 0.0259, 0.077, 0.096, 0.025, 1.214),
)  # fmt: skip
