"""Caveats have codes, which last through files. Users see their texts."""

import json

import numpy as np
import pytest

import enkf_dae as ek
from enkf_dae._basics import Code
from enkf_dae._results.solution import notes_of

SETUP = ek.problems.circle()


def codes(solution):
    return [caveat.code for caveat in notes_of(solution).caveats]


def too_tight(t_final, path):
    with pytest.warns(UserWarning, match="could not be honoured"):
        return ek.solve(SETUP.problem, SETUP.ensemble, t_final, method="rk45", rtol=1e-13, checkpoint=path)


def test_warnings_are_the_plain_texts_of_coded_caveats(tmp_path):
    run = too_tight(0.01, tmp_path / "run.npz")
    assert codes(run) == codes(ek.load(tmp_path / "run.npz")) == [Code.TOLERANCE_NOT_MET]
    assert [type(text) for text in run.warnings] == [str]


def test_a_caveat_from_two_parts_of_a_run_is_given_once(tmp_path):
    too_tight(0.01, tmp_path / "run.npz")
    assert codes(too_tight(0.02, tmp_path / "run.npz")) == [Code.TOLERANCE_NOT_MET]


def test_a_file_with_bare_sentences_gets_their_codes(tmp_path):
    path = tmp_path / "run.npz"
    (text,) = too_tight(0.01, path).warnings
    with np.load(path) as archive:
        entries = dict(archive)
    header = json.loads(entries["header"].tobytes())
    del header["notes"]["caveats"]
    header["notes"] |= {"loud": [text], "lasting": [text]}
    np.savez(path, **entries | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    assert codes(ek.load(path)) == [Code.TOLERANCE_NOT_MET]
    assert too_tight(0.01, path).warnings == [text]
