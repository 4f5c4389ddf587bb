"""Fit the rates of the reactions A -> B -> C to a few noisy samples of B, under what else is known.

diffrax solves the equations, and the rates are searched over eight decades. The samples alone
cannot tell the two rates apart: swapped, with another initial amount, they give the same curve. A
constraint on what is left of A at the end settles that, and one on the peak of B holds the fit.

`python reaction_fit.py fit.png` also draws it. This needs diffrax, and matplotlib for the picture.
"""

import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jcde

jax.config.update("jax_enable_x64", True)

TIMES = np.linspace(0, 12, 49)  # hours
SAMPLED = np.array([2, 4, 16, 22, 28, 36, 48])  # places in TIMES; none is near the peak
MOST_B, MOST_A_LEFT = 0.55, 0.01  # B would have precipitated; no A was found at the end
TRUTH = {"rates": np.array([0.9, 0.25]), "initial": 0.9}


def change(t, amounts, rates):
    flows = rates * amounts
    return jnp.stack([-flows[0], flows[0] - flows[1]])


@jax.jit  # the residuals and the constraints then share one trace
def simulate(x):
    """The amounts of A and B at each of TIMES; NaN where the solver gives up."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0,
        t1=TIMES[-1],
        dt0=0.01,
        y0=jnp.stack([x["initial"], 0]),
        args=x["rates"],
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-9),
        adjoint=diffrax.ForwardMode(),  # the cheaper mode, for few variables and many outputs
        max_steps=256,
        throw=False,  # fast rates make the equations stiff, and that must not end the search
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan).T


def residuals(x, samples):
    return simulate(x)[1, SAMPLED] - samples


def constraints(x, samples):
    a, b = simulate(x)
    return {"A left": a[-1] - MOST_A_LEFT, "peak": b - MOST_B}


def draw(x, samples, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 3.2), layout="constrained")
    axes, (a, b) = figure.subplots(), simulate(x)
    axes.plot(TIMES, a, color="#D55E00", label="A, fitted")
    axes.plot(TIMES, b, color="#0072B2", label="B, fitted")
    axes.plot(TIMES[SAMPLED], samples, "o", color="#0072B2", label="samples of B")
    axes.axhline(MOST_B, color="0.4", ls="--", lw=1, label="limit on B")
    axes.set(xlabel="hours", ylabel="amount", xlim=(0, 12.2), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=2)
    figure.savefig(file, dpi=120)


if __name__ == "__main__":
    noise = 0.02 * np.random.default_rng(1).standard_normal(len(SAMPLED))
    samples = simulate(TRUTH)[1, SAMPLED] + noise
    variables = {"rates": jcde.Real(1e-4, 1e4, log=True, shape=2), "initial": jcde.Real(0.1, 10)}
    problem = jcde.Problem.least_squares(
        residuals, variables=variables, inequalities=constraints, args=(samples,)
    )
    result = jcde.solve(problem)
    errors = jcde.uncertainty(problem, result)
    print(result, errors, sep="\n")
    if sys.argv[1:]:
        draw(result.x, samples, sys.argv[1])
