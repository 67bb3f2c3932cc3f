"""The private attributes of libraries that the package relies on. A failure here costs users speed, not accuracy."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate

import enkf_dae as ek
from enkf_dae._cli.workers import local_cluster
from enkf_dae._problem.model import parallel
from enkf_dae._solve.stepping.views import PreconditionedView
from enkf_dae.integrators import _ida


@pytest.mark.ida
def test_gmres_can_be_told_to_do_without_its_preconditioner(monkeypatch):
    calls, identity = [], PreconditionedView.precondition
    monkeypatch.setattr(PreconditionedView, "precondition", lambda *given: calls.append(1) or identity(*given))
    setup = ek.problems.circle()
    products = ek.solve(setup.problem, setup.ensemble, 1.0).stats.jacobian_products
    spared = len(calls)
    monkeypatch.setattr(_ida, "_NO_PRECONDITIONING", 1)
    ek.solve(setup.problem, setup.ensemble, 1.0)
    assert len(calls) - 2 * spared >= products > 0


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_the_standard_pools_show_their_size(kind):
    with kind(3) as pool:
        assert parallel._worker_count(pool) == 3


@pytest.mark.dask
def test_a_dask_executor_shows_its_client_and_its_size():
    from distributed import Client

    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        assert parallel._dask_client(client.get_executor()) is client
        assert parallel._worker_count(client.get_executor()) == 2


@pytest.mark.parametrize("kind", [integrate.RK45, integrate.DOP853])
def test_scipys_explicit_steppers_evaluate_through_their_attribute_fun(kind):
    solver = kind(lambda t, y: -y, 0.0, np.ones(1), 1.0)
    counted, solver.fun = solver.nfev, lambda t, y: -y
    solver.step()
    assert solver.t > 0 and solver.nfev == counted


def test_scipys_steppers_interpolate_through_the_hook_that_is_looked_for():
    assert all("_dense_output_impl" in vars(kind) for kind in (integrate.OdeSolver, integrate.BDF, integrate.LSODA))
