"""`jnzs demo`: the experiment of Lopez and Müller, from data alone."""

from pathlib import Path

import click
import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jnzs
from jnzs import plot


@click.command()
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True, help="The random seed.")
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    default="jnzs-demo",
    show_default=True,
    help="The folder for the figures.",
)
def demo(seed: int, output: Path) -> None:
    """Solve Li and Gajic's 10-state game from data alone, then play it with noisy outputs and observers."""
    output.mkdir(parents=True, exist_ok=True)
    model, costs = jnzs.examples.li_gajic()
    experiment, run = jax.random.split(jax.random.key(seed))

    click.echo("1. Excite Li and Gajic's unstable plant: 10 states, two players with two inputs each.")
    data = jnzs.collect(model, experiment, runs=1)
    click.echo(f"Recorded {data.x.shape[1]} intervals of one trajectory.")

    click.echo("\n2. Solve the game from those data alone, with Algorithm 2.")
    solution = jnzs.solve(data, costs, solver=jnzs.DataIteration())
    click.echo(solution)
    found, exact = np.vstack(solution.K), np.vstack(jnzs.solve(model, costs).K)
    click.echo(
        f"Relative distance from the model-based gains: {np.linalg.norm(found - exact) / np.linalg.norm(exact):.1e}"
    )
    _save(plot.convergence(solution, _axes("Algorithm 2 on the measured data")), output / "convergence.png")

    click.echo("\n3. Design the observers from the same data. Each player measures five states, with noise.")
    noise = jnzs.Noise(1e-5 * np.eye(10), [1e-2 * np.eye(5)] * 2, mean=np.full(10, 5.0), covariance=np.eye(10))
    ts = np.linspace(0, 10, 501)
    observers = jnzs.design_observers(data, solution, noise, ts)
    click.echo(observers)

    click.echo("\n4. Run the true plant with those gains and observers.")
    path = jnzs.simulate(model, solution, ts, observers=observers, noise=noise, key=run)
    click.echo(path)
    _save(plot.states(path, _axes("The states under the data-based controllers")), output / "states.png")
    _save(plot.estimates(path, observers, _axes("The first state and its estimates")), output / "estimates.png")


def _axes(title: str) -> Axes:
    # A bare Figure needs no display, where pyplot might look for one.
    return Figure(figsize=(7, 4.2), layout="constrained").add_subplot(title=title)


def _save(ax: Axes, file: Path) -> None:
    assert isinstance(ax.figure, Figure)
    ax.figure.savefig(file, dpi=150)
    click.echo(f"Saved {file}")
