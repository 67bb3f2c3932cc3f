"""A reference that the user brings to a study: the result of `reference`, a run, or values of their own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import Problem, Solution
from ..._basics import EPS, Array, checks
from ..._basics.intake import Axis, is_sequence, read
from ..._basics.run_checks import GRID_ROUNDING
from .._core import Flow, FlowOptions, Method, make_flow
from .._precise.reference import Reference, doubles_at


class Values(NamedTuple):
    """Members (n, J, d) and multipliers (n, J, m), which are NaN if none were given, with their relative error."""

    t: Array
    members: Array
    multipliers: Array
    error: float | None
    source: str

    def facts(self) -> dict[str, Any]:
        caveat = {"reference_caveat": "Its own error is not known, and is taken to be rounding."}
        return {"reference": self.source} | (caveat if self.error is None else {})

    @property
    def least_error(self) -> float:
        return max(self.error or 0.0, EPS)


def are_values(reference: Any) -> bool:
    """Tell them from methods."""
    items = reference if is_sequence(reference) else [reference]
    return reference is not None and not any(isinstance(item, str | Method | type) for item in items) and len(items) > 0


def values_of(reference: Any, flow: Flow, t_final: float, times: Array | None, usual: Array) -> Values:
    """Return them at the `times`. Without those, at the reference's own, or else at the `usual` ones."""
    if isinstance(reference, Reference):
        own = reference.t if reference.t[-1] == t_final else usual
        at = own if times is None else times
        return Values(at, *doubles_at(reference, flow, at), f"{reference.digits} digits")
    if callable(reference):
        at = usual if times is None else times
        found = [_given(reference(t), flow, np.array([t])) for t in at.tolist()]
        members, multipliers = (np.concatenate([one[k] for one in found]) for k in (1, 2))
        return Values(at, members, multipliers, None, "given values")
    whole = _given(reference, flow, np.array([t_final]) if times is None else times)
    at = np.append(whole.t[whole.t < t_final * (1 - GRID_ROUNDING)], t_final) if times is None else times
    rows = np.abs(whole.t - at[:, None]).argmin(axis=1)
    for t in at[np.abs(whole.t[rows] - at) > GRID_ROUNDING * at][:1]:
        raise ValueError(f"reference has no values at t = {t:.6g}. Give them for every time, or as a function of t.")
    return whole._replace(t=at, members=whole.members[rows], multipliers=whole.multipliers[rows])


def with_given_values(run: Solution, reference: Any, problem: Problem, ensemble: Any, options: FlowOptions) -> Solution:
    """Return a run with the reference's values in the place of its own, if there is one."""
    if reference is None:
        return run
    found = values_of(reference, make_flow(problem, ensemble, **options), run.t[-1], run.t, run.t)
    multipliers = np.where(np.isnan(found.multipliers), run.multipliers, found.multipliers)
    return replace(run, ensemble=found.members, multipliers=multipliers)


def stacked(value: Any, name: str, shape: tuple[int, ...], axes: tuple[Axis, Axis]) -> Array:
    """Return an array of `shape`, for times, members and entries. An axis of length one may be left out."""
    given = read(value, name)
    wanted = [axis for axis, size in zip([Axis(), *axes], shape, strict=True) if size > 1 or given.ndim == len(shape)]
    array, sizes = checks.finite_array(given, name, wanted), tuple(size for size in shape if size != 1)
    if array.shape == shape or array.squeeze().shape == sizes:
        return array.reshape(shape)
    hint = " Reorder its axes with numpy.transpose." * (sorted(array.squeeze().shape) == sorted(sizes))
    raise ValueError(f"{name} must have shape {shape}: times, then members, then entries; not {array.shape}.{hint}")


def _given(value: Any, flow: Flow, times: Array) -> Values:
    """Read members, a pair of members and multipliers, a run, or a dict or object with those names."""
    start, parts = flow.start, dict[str, Any](members=value)
    if isinstance(value, Solution):
        parts = {"t": value.t, "members": value.ensemble, "multipliers": value.multipliers}
        parts |= {} if value.error is None else {"error": (value.error / np.abs(value.ensemble).max()).max()}
    elif isinstance(value, Mapping):
        parts = {
            checks.choice(key, "A key of reference", ("t", "members", "multipliers", "error")): value[key]
            for key in value
        }
    elif hasattr(value, "members"):
        parts = {
            name: getattr(value, name) for name in ("t", "members", "multipliers", "error") if hasattr(value, name)
        }
    elif (
        is_sequence(value) and len(value) == 2 and np.shape(value[0])[-2:] == start.members.shape != np.shape(value[1])
    ):
        parts = dict(zip(("members", "multipliers"), value, strict=True))
    t = checks.vector(parts.get("t", times), "The reference's t")
    members = stacked(parts.get("members"), "The reference's members", (len(t), *start.members.shape), start.axes)
    shape, forces = (*members.shape[:2], flow.rows.every.count), parts.get("multipliers")
    if forces is not None:
        forces = stacked(forces, "The reference's multipliers", shape, (start.axes[0], Axis()))
    error = (
        None if parts.get("error") is None else checks.number(parts["error"], "The reference's error", allow_zero=True)
    )
    return Values(t, members, np.full(shape, np.nan) if forces is None else forces, error, "given values")
