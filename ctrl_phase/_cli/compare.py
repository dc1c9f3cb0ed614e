"""`ctrl-phase compare`."""

import argparse
from collections.abc import Iterator
from typing import Any

import control as ct
import numpy as np

from .._analysis.estimators import Smoother
from .._comparison import Comparison, compare
from .._design.kalman import kalman_filter
from .._design.robust import robust_filter
from .._models.constructors import ou_model, wheatley_model
from .._models.uncertain import UncertainModel, nominal
from .._plots.responses import bode_plot, step_plot
from .._plots.variance import variance_plot
from .output import add_output_options, comparison_data, comparison_text, print_json, save_figures

_PAPER_MU = (0.05, 0.5, 0.8)


def register(commands: Any) -> None:
    """Add the command and its flags."""
    summary = "design the filters and compare their errors"
    parser = commands.add_parser("compare", help=summary, description=summary)
    add = parser.add_argument
    add("--lam", type=float, help="mean reversion rate in rad/s (default: the experiment's)")
    add("--kappa", type=float, help="diffusion rate in rad²/s (default: the experiment's)")
    add("--flux", type=float, help="photons per second (default: the experiment's)")
    add("--mu", type=float, help="relative uncertainty of lam, in [0, 1) (default: 0.8)")
    add_output_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Print the comparison and write its figures."""
    table = compare(_model(arguments))
    if arguments.figures:
        save_figures(arguments.figures, _figures(table))
    if arguments.json:
        print_json(comparison_data(table))
    else:
        print(comparison_text(table))


def _model(arguments: argparse.Namespace) -> UncertainModel:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    params = {name: given.get(name, value) for name, value in wheatley_model().params.items()}
    return ou_model(**params).uncertain(lam=given.get("mu", 0.8))


def comparison_figures(table: Comparison) -> Iterator[tuple[str, ct.ControlPlot]]:
    """The responses of the designs in a table, and their variance against delta."""
    designs = table.estimators
    filters = {name: item for name, item in designs.items() if not isinstance(item, Smoother)}
    if filters:
        yield "bode", bode_plot(designs)
        yield "step", step_plot(filters)
        yield "variance_delta", variance_plot(table.model, designs)


def _figures(table: Comparison) -> Iterator[tuple[str, ct.ControlPlot]]:
    yield from comparison_figures(table)
    model = nominal(table.model)
    if "lam" in model.params and table.estimators:
        centre = model.params["lam"] or 2 * np.sqrt(model.params["kappa"] * model.params["flux"])
        yield "variance_lambda", variance_plot(model, lam=centre * np.logspace(-2.5, 2, 91))
        for mu in _PAPER_MU:
            designs = [kalman_filter, robust_filter]
            yield f"variance_mu_{mu}", variance_plot(model.uncertain(lam=mu), designs)
