import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkf_dae as ek

FIXTURE = Path(__file__).parents[1] / "released" / "solution-v1.npz"


def observe(u):
    return np.array([u[0], u[1], u[0] * u[1]])


def fixture_run(t_final, **options):
    """The run in the fixture, which is its checkpoint at t = 1."""
    circle = ek.NonlinearEquality(lambda u: u[0] ** 2 + u[1] ** 2 - 1)
    problem = ek.Problem(observe, [0.5, 0.9, 0.4], noise_std=0.5, constraint=circle)
    ensemble = [[1.0, 0.0], [0.8, 0.6], [0.6, 0.8], [0.0, 1.0]]
    return ek.solve(problem, ensemble, t_final, method="dop853", t_eval=[0, 0.5, 1], rtol=1e-8, **options)


@pytest.fixture(scope="module")
def solution():
    return fixture_run(1.0)


def arrays_of(solution):
    groups = {"": solution, "history_": solution.history, "prediction_": solution.prediction}
    pairs = ((key + name.lstrip("_"), value) for key, group in groups.items() for name, value in vars(group).items())
    return {name: value for name, value in pairs if isinstance(value, np.ndarray)}


def assert_identical(one, other):
    assert arrays_of(one).keys() == arrays_of(other).keys()
    for name, array in arrays_of(one).items():
        assert_array_equal(array, arrays_of(other)[name], strict=True, err_msg=name)
    for name in ("status", "message", "stats", "options", "versions"):
        assert getattr(one, name) == getattr(other, name)


def edited(folder, header=None, **arrays):
    """Return a copy of the fixture with some entries replaced, or removed where they are None."""
    with np.load(FIXTURE) as archive:
        entries = dict(archive)
    text = json.dumps(json.loads(entries["header"].tobytes()) | (header or {}))
    entries |= {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    np.savez(folder / "edited.npz", **{name: array for name, array in entries.items() if array is not None})
    return folder / "edited.npz"


@pytest.mark.parametrize("name", ["run.npz", "no extension", "résultat.dat"])
def test_load_returns_exactly_what_was_saved_under_the_name_given(tmp_path, solution, name):
    solution.save(tmp_path / name)
    assert os.listdir(tmp_path) == [name]
    assert_identical(ek.load(tmp_path / name), solution)


def test_unconstrained_discrete_and_failed_runs_are_saved_too(tmp_path):
    problem, ensemble = ek.Problem(np.eye(2), [1, 2], noise_std=1), [[0, 0], [1, 0], [0, 1]]
    failed = ek.solve(problem, ensemble, 1e3, method=ek.DOP853(max_steps=2), atol=[1e-8, 1e-7], on_failure="return")
    for solution in (ek.iterate(problem, ensemble, np.int64(3), np.float32(0.5)), failed):
        solution.save(tmp_path / "run.npz")
        assert_identical(ek.load(tmp_path / "run.npz"), solution)
    assert not ek.load(tmp_path / "run.npz").success


def test_numpy_and_json_alone_read_a_saved_file(tmp_path, solution):
    solution.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz", allow_pickle=False) as archive, np.load(FIXTURE) as first:
        used = {name for name in arrays_of(solution) if "inequalit" not in name and "bound_" not in name}
        assert set(archive) == {"header", *used} >= set(first)
        header = json.loads(archive["header"].tobytes())
    assert (header["format"], header["format_version"]) == ("enkf_dae.solution", 1)
    assert header["stats"] == asdict(solution.stats)
    assert (header["options"]["rtol"], header["versions"]["numpy"]) == (1e-8, np.__version__)


def test_version_1_is_read(solution):
    old = ek.load(FIXTURE)
    assert (old.status, old.options["method"], old.versions["enkf-dae"]) == ("finished", "dop853", "0.1.0")
    assert old.stats.steps == len(old.history.t) - 1
    for name in ("t", "ensemble", "multipliers", "misfit", "constraint_at_mean", "prediction_mean"):
        assert_allclose(arrays_of(old)[name], arrays_of(solution)[name], rtol=1e-6, atol=1e-8)


def test_a_version_1_checkpoint_is_resumed(tmp_path):
    (tmp_path / "run.npz").write_bytes(FIXTURE.read_bytes())
    resumed = fixture_run(5.0, checkpoint=tmp_path / "run.npz")
    assert_array_equal(resumed.ensemble[:3], ek.load(FIXTURE).ensemble)
    assert_allclose(resumed.ensemble, fixture_run(5.0).ensemble, atol=1e-7)


def test_entries_that_a_later_release_adds_are_ignored(tmp_path):
    stats = asdict(ek.load(FIXTURE).stats) | {"new_counter": 3}
    assert_identical(ek.load(edited(tmp_path, {"stats": stats, "new": 1}, extra=np.ones(2))), ek.load(FIXTURE))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"header": {"format_version": 2}, "ensemble": None}, "version 2, which is newer.*Upgrade"),
        ({"header": {"format": "other"}}, "not a solution"),
        ({"header": {"options": 3}}, "damaged.*options"),
        ({"history_t": None}, "damaged.*history_t"),
        ({"multipliers": np.zeros((3, 5, 1))}, "damaged.*multipliers"),
        ({"prediction_low": np.zeros((3, 1))}, "damaged.*prediction_low"),
        ({"t": np.array(["a", "b", "c"])}, "damaged.*t has"),
        ({"t": np.array([0, 0.5, {}], object)}, "damaged.*pickle"),
    ],
)
def test_a_newer_or_malformed_file_is_refused(tmp_path, changes, complaint):
    with pytest.raises(ValueError, match=f"edited.npz.*{complaint}"):
        ek.load(edited(tmp_path, **changes))


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.ones(3))
    np.save(tmp_path / "b.npy", np.ones(3))
    (tmp_path / "c.csv").write_text("1,2\n")
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("header", "text")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a solution"):
            ek.load(path)


def test_a_file_cut_anywhere_is_called_truncated(tmp_path):
    content = FIXTURE.read_bytes()
    for size in [*range(6), *range(6, len(content), 97), len(content) - 1]:
        (tmp_path / "cut.npz").write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            ek.load(tmp_path / "cut.npz")


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    content, intact, refusals = FIXTURE.read_bytes(), ek.load(FIXTURE), 0
    for place in range(0, len(content), 29):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        (tmp_path / "bad.npz").write_bytes(damaged)
        try:
            assert_identical(ek.load(tmp_path / "bad.npz"), intact)
        except ValueError as error:
            assert "bad.npz" in str(error)
            refusals += 1
    assert refusals > len(content) / 29 / 2


def test_damage_that_shortens_a_large_array_is_noticed(tmp_path):
    setup = ek.problems.elliptic(members=10, dimension=90)
    ek.iterate(setup.problem, setup.ensemble, 8).save(tmp_path / "run.npz")
    content = (tmp_path / "run.npz").read_bytes()
    (tmp_path / "run.npz").write_bytes(content.replace(b"(9, 10, 90)", b"(9, 10, 10)"))
    with pytest.raises(ValueError, match="checksum of ensemble"):
        ek.load(tmp_path / "run.npz")


@pytest.mark.parametrize("accident", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, solution, monkeypatch, accident):
    def write_half(file, **arrays):
        file.write(b"PK\x03\x04 and no more")
        raise accident

    solution.save(tmp_path / "run.npz")
    monkeypatch.setattr(np, "savez", write_half)
    with pytest.raises(type(accident)):
        solution.save(tmp_path / "run.npz")
    assert os.listdir(tmp_path) == ["run.npz"]
    assert_identical(ek.load(tmp_path / "run.npz"), solution)


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_again_keeps_a_link_and_the_permissions(tmp_path, solution):
    (tmp_path / "private.npz").touch(0o600)
    (tmp_path / "link.npz").symlink_to("private.npz")
    solution.save(tmp_path / "link.npz")
    assert (tmp_path / "private.npz").stat().st_mode & 0o777 == 0o600
    assert_identical(ek.load(tmp_path / "private.npz"), solution)


def test_a_path_that_cannot_be_a_file_is_named(tmp_path, solution):
    with pytest.raises(OSError, match="is a folder"):
        solution.save(tmp_path)
    with pytest.raises(OSError, match="missing does not exist"):
        solution.save(tmp_path / "missing" / "run.npz")
