"""Each compiled loop gives what its formula gives, and the package works without them."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

import enkf_dae as ek
from enkf_dae._kernels import FORMULAS, compiled

#: The arguments of `held_solution` depend on each other, so it has tests of its own.
NAMES, PRODUCTS = sorted(set(FORMULAS) - {"held_solution"}), ("times_square", "times_each", "mean_outer_product")
pytestmark = pytest.mark.kernels


def twin(name, formula=None):
    """Without a formula to fall back on, only the loop can answer. A matrix product may leave any call to BLAS."""
    return compiled.twin(name, FORMULAS[name] if name in PRODUCTS else formula)


def arguments_of(name, rng, members=None):
    """Draw positive arguments that fit a loop's signature, since some are variances."""
    sizes = {letter: int(rng.integers(1, 13)) for letter in "jkmnr"} | {"1": 1}
    sizes["j"] = members or sizes["j"]
    sizes["z"] = sizes["!"] = sizes["j"] * (sizes["r"] + 1)
    sizes["*"] = sizes["n"]

    def draw(letters):
        return rng.uniform(0.5, 2) if letters == "." else rng.uniform(0.5, 2, [sizes[letter] for letter in letters])

    return [draw(letters) for letters in compiled.signatures()[name].split(">")[0].split(",")]


def outcome(function, arguments):
    with np.errstate(all="ignore"):
        result = function(*[np.copy(a, order="K") if isinstance(a, np.ndarray) else a for a in arguments])
    return result if isinstance(result, tuple) else (result,)


def assert_agree(found, expected):
    for ours, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-12, strict=True)


def test_every_formula_has_a_loop():
    assert compiled.signatures().keys() == FORMULAS.keys()


@pytest.mark.parametrize("name", NAMES)
def test_a_loop_equals_its_formula(name):
    rng = np.random.default_rng(0)
    for _ in range(30):
        arguments = arguments_of(name, rng)
        assert_agree(outcome(twin(name), arguments), outcome(FORMULAS[name], arguments))


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"relative_drift", "rounding_errors", "least_share"}))
def test_a_loop_equals_its_formula_for_either_sign(name):
    rng = np.random.default_rng(1)
    for _ in range(30):
        arguments = [a * rng.choice([-1, 1], a.shape) if np.ndim(a) else a for a in arguments_of(name, rng)]
        assert_agree(outcome(twin(name), arguments), outcome(FORMULAS[name], arguments))


@pytest.mark.parametrize("name", NAMES)
def test_a_loop_never_hides_a_nan(name):
    rng = np.random.default_rng(2)
    for _ in range(30):
        arguments = arguments_of(name, rng)
        spoiled = arguments[rng.choice([i for i, a in enumerate(arguments) if np.ndim(a)])]
        spoiled.flat[rng.integers(spoiled.size)] = np.nan
        for ours, plain in zip(outcome(twin(name), arguments), outcome(FORMULAS[name], arguments), strict=True):
            np.testing.assert_array_equal(np.isfinite(ours), np.isfinite(plain))


@pytest.mark.parametrize("name", NAMES)
def test_other_layouts_and_types_give_the_same(name):
    rng, either = np.random.default_rng(3), twin(name, FORMULAS[name])
    layouts = (np.asfortranarray, lambda a: np.repeat(a, 2, 0)[::2], lambda a: a[::-1], lambda a: a.astype(">f8"))
    for layout in layouts:
        arguments = [layout(a) if np.ndim(a) else a for a in arguments_of(name, rng, members=5)]
        expected = outcome(FORMULAS[name], arguments)
        found = either(*arguments)
        for ours, plain in zip(found if isinstance(found, tuple) else [found], expected, strict=True):
            np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_is_right_however_its_tiles_overlap_and_leaves_large_ones_to_blas(name):
    rng, left_to_blas = np.random.default_rng(5), []
    loop = compiled.twin(name, lambda *arguments: left_to_blas.append(arguments[0].size) or FORMULAS[name](*arguments))
    for rows, r in [*itertools.product(range(1, 10), range(1, 27)), (100, 100)]:
        arguments = [rng.normal(size=(rows, 1, r) if name == "times_each" else (rows, r)), rng.normal(size=(r, r))]
        arguments = arguments[: 1 if name == "mean_outer_product" else 2]
        assert_agree(outcome(loop, arguments), outcome(FORMULAS[name], arguments))
    assert min(left_to_blas) > 20 and max(left_to_blas) == 10_000


@pytest.mark.parametrize("solver", ["loop", "formula"])
def test_the_held_rows_are_solved_at_every_size_and_an_indefinite_choice_gives_nan(solver):
    rng, solve = np.random.default_rng(6), twin("held_solution") if solver == "loop" else FORMULAS["held_solution"]
    for size in range(2, 52):
        rows = rng.normal(size=(size, 2 * size)) + np.zeros((4, 1, 1))
        rows[:, :2] = rng.normal(size=(4, 2, 2 * size))
        grams, right, held = rows @ rows.mT, rng.normal(size=(4, size)), rng.random((4, size)) < [[0], [0.5], [1], [1]]
        own = grams[:, :2].copy()
        own[3, 1, 1] *= -1
        found, expected = solve(np.triu(grams[0]), own, right, held.astype(float)), np.zeros(right.shape)
        for j in range(3):
            expected[j, held[j]] = np.linalg.solve(grams[j][np.ix_(held[j], held[j])], right[j, held[j]])
        expected[3] = np.nan
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


def test_members_may_share_a_row_and_other_mismatches_are_errors():
    rng, along = np.random.default_rng(4), twin("along", FORMULAS["along"])
    normals, v = rng.normal(size=(1, 2, 3)), rng.normal(size=(5, 3))
    np.testing.assert_allclose(twin("along")(normals, v), v @ normals[0].T)
    for wrong in (np.ones((4, 2, 3)), np.ones((5, 2, 4))):
        with pytest.raises(ValueError, match=r"broadcast|mismatch"):
            along(wrong, v)


@pytest.mark.parametrize("method", [pytest.param("ida", marks=pytest.mark.ida), "dop853"])
def test_a_run_without_the_extension_gives_the_same(method, tmp_path):
    code = f"""
import sys
sys.modules["enkf_dae._kernels.compiled"] = None
import enkf_dae as ek
assert ek._kernels.compiled is None
setup = ek.problems.elliptic(members=6, dimension=16)
ek.solve(setup.problem, setup.ensemble, 1.0, method={method!r}, rtol=1e-8).save(sys.argv[1])
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "plain.npz"], check=True)
    setup, plain = ek.problems.elliptic(members=6, dimension=16), ek.load(tmp_path / "plain.npz")
    ours = ek.solve(setup.problem, setup.ensemble, 1.0, method=method, rtol=1e-8)
    np.testing.assert_allclose(ours.ensemble, plain.ensemble, rtol=0, atol=1e-8 * np.abs(plain.ensemble).max())
    assert ours.stats.steps == pytest.approx(plain.stats.steps, rel=0.1)
