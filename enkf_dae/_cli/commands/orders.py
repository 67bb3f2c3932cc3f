"""``enkf-dae orders``: the classical table of orders, on index 1 and on index 2."""

from pathlib import Path
from typing import Any

import click

from ..._basics.run_checks import FORMULATIONS
from ..._solve.stepping.imex import IMEX
from ...integrators._fixed.bdf import BDF
from ...integrators._fixed.runge_kutta import RungeKutta
from ...studies._compare.convergence import convergence
from ...studies._precise.reference import reference
from ...studies._shared.table import Report, Table
from ..cases import Case, case_options
from ..command import Command
from ..output import Folder, begin_stage, out_option

_TABLEAUS = ("radau2a-2", "radau2a-3", "gauss-1", "gauss-2", "gauss-3", "radau1a-2", "lobatto3c-3", "hem3")
_IMEX_ORDERS = range(1, 6)


@click.command(cls=Command)
@case_options(members=5, dimension=16, t_final=1.0, problem="ellipsoid")
@click.option("--tableau", "tableaus", multiple=True, metavar="NAME", help="A Runge-Kutta method, such as gauss-2.")
@click.option("--bdf", type=int, multiple=True, metavar="K", help="The BDF of this order.")
@click.option("--imex", type=int, multiple=True, metavar="K", help="The paper's scheme, extrapolated to this order.")
@click.option(
    "--formulation",
    "formulations",
    type=click.Choice(FORMULATIONS),
    multiple=True,
    default=("unstabilized", "index2"),
    show_default=True,
)
@click.option("--steps", type=int, multiple=True, metavar="N", help="A number of steps.  [default: 10, 20, 40, 80]")
@click.option("--digits", type=int, metavar="N", help="Use a reference of N digits, which needs the extra digits.")
@out_option("enkf-dae-orders")
def orders(
    case: Case,
    tableaus: tuple[str, ...],
    bdf: tuple[int, ...],
    imex: tuple[int, ...],
    formulations: tuple[str, ...],
    steps: tuple[int, ...],
    digits: int | None,
    out: Path,
) -> None:
    """Measure the orders of methods with fixed steps in u, in the multipliers and in the drift, beside the theory.

    The options for methods, formulations and steps may be repeated. Without any method, it takes Radau, Gauss and
    Lobatto methods, a half-explicit one, and IMEX of the orders 1 to 5.
    """
    from ... import plots

    if not (tableaus or bdf or imex):
        tableaus, imex = _TABLEAUS, tuple(_IMEX_ORDERS)
    groups: dict[str, dict[str, Any]] = {
        name: {tableau: RungeKutta(tableau, formulation=name) for tableau in tableaus}
        | {f"bdf-{order}": BDF(order, formulation=name) for order in bdf}
        for name in formulations
    }
    groups["imex"] = {f"imex-{order}": IMEX(order=order) for order in imex}
    folder, given = Folder(out), (case.problem, case.ensemble, case.t_final)
    options: dict[str, Any] = case.flow | {"executor": case.executor} | ({"steps": steps} if steps else {})
    if digits is not None:
        options["reference"] = reference(*given, digits, t_eval=[case.t_final], **case.flow)
    rows = []
    for name, methods in groups.items():
        if methods:
            begin_stage(f"Running {name}")
            report = convergence(*given, methods=methods, **options)
            folder.report(f"orders-{name}", report)
            folder.figure(f"orders-{name}", plots.convergence(report))
            rows += [_row(name, row, report) for row in report["orders"]]
    Table(rows).to_latex(folder.file("orders.tex"))
    lines = folder.publish()
    click.echo(f"Observed orders, and in brackets those of the theory: {case.name}, up to t = {case.t_final:g}\n")
    click.echo("\n".join([str(Table(rows)), "", *lines]))


def _row(formulation: str, row: dict[str, Any], report: Report) -> dict[str, Any]:
    def text(name: str) -> str:
        order, theory = row[name], row.get(f"{name}_theory")
        return (f"{order:.1f}" if isinstance(order, float) else order or "-") + f" ({theory})" * (theory is not None)

    failed = [run["status"] for run in report["errors"].where(scheme=row["scheme"]) if run["reason"]]
    found = {"method": row["scheme"], "formulation": None if formulation == "imex" else formulation}
    found |= {"u": text("state"), "multipliers": text("multiplier"), "drift": text("drift")}
    return found | ({"failed": f"{len(failed)} run(s): {failed[-1]}"} if failed else {})
