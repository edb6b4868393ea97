"""Files and pickles."""

import hashlib
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import glmcore

from ..backends import open_backend
from ..references.files import HERE, KINDS, X, last_fit, y

STORED = HERE / "version-1"


def report(result):
    fit = last_fit(result)
    return str(fit.summary(member=1) if np.ndim(fit.converged) else fit.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_comes_back_the_same(kind, tmp_path):
    result = KINDS[kind]()
    result.save(tmp_path / "fit.json")
    for copy in (glmcore.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        assert (type(copy), repr(copy), report(copy)) == (
            type(result),
            repr(result),
            report(result),
        )
        assert_array_equal(last_fit(copy).predict(X), last_fit(result).predict(X))
    glmcore.load(tmp_path / "fit.json").save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_files_still_load(kind):
    expected = json.loads((STORED / "predictions.json").read_text())[kind]
    result = glmcore.load(STORED / f"{kind}.json")
    assert_allclose(last_fit(result).predict(X[:3]), expected, rtol=1e-12)
    assert "Log-likelihood" in report(result)


def test_a_file_moves_between_backends(any_backend, tmp_path):
    fit = glmcore.load(STORED / "shape.json")
    moved = glmcore.load(STORED / "shape.json", like=any_backend([0.0]))
    any_backend.check(moved.predict(any_backend(X)), fit.predict(X))
    any_backend.check(fit.predict(any_backend(X)), fit.predict(X))
    moved.save(tmp_path / "back.json")
    assert_allclose(glmcore.load(tmp_path / "back.json").std_errors(), fit.std_errors(), rtol=1e-5)


@pytest.mark.parametrize("library", ["torch", "strict", "cupy"])
def test_a_summary_is_the_same_on_another_backend(library):
    with open_backend(library) as backend:
        for kind in ("fit", "shape", "zero-inflated"):
            file = STORED / f"{kind}.json"
            assert report(glmcore.load(file, like=backend([0.0]))) == report(glmcore.load(file))


def test_no_training_rows_are_kept(tmp_path):
    fit = glmcore.fit(np.tile(X, (500, 1)), np.tile(y, 500), "poisson")
    fit.save(tmp_path / "fit.json")
    assert len(pickle.dumps(fit)) < 3000 and (tmp_path / "fit.json").stat().st_size < 3000


def test_infinities_and_nan_are_valid_json(tmp_path):
    with pytest.warns(glmcore.BoundaryWarning):
        fit = glmcore.fit(X, 3 + np.arange(60) % 3, "negative_binomial")
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert glmcore.load(tmp_path / "fit.json").shape == np.inf


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    class Mine(glmcore.families.Log):
        pass

    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "fit.json").write_text("old")
    with pytest.raises(ValueError, match="Mine cannot be saved.*use pickle"):
        glmcore.fit(X, y, "poisson", link=Mine()).save(tmp_path / "fit.json")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        KINDS["fit"]().save(tmp_path / "fit.json")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.json", "old")]


def test_other_files_get_a_clear_error(tmp_path):
    text = (STORED / "fit.json").read_text()
    for content, message in [
        (text.replace('"version": 1', '"version": 3'), "version 3, which is newer.*upgrade"),
        (text.replace('"power": 1.3', '"power": 1.4'), "do not match its checksum"),
        (text[:-20], "damaged"),
        ("", "damaged"),
        ("[" * 10**5, "damaged"),
        ('{"coef": [1]}', "not a glmcore file"),
    ]:
        (tmp_path / "fit.json").write_text(content)
        with pytest.raises(ValueError, match=message):
            glmcore.load(tmp_path / "fit.json")


FILES = sorted(set(STORED.glob("*.json")) - {STORED / "predictions.json"})


@settings(max_examples=400)
@given(st.sampled_from(FILES), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3))
def test_damage_is_refused_or_harmless(tmp_path, file, where, cut, inserted):
    content = file.read_bytes()
    at = int(where * len(content))
    (tmp_path / "damaged.json").write_bytes(content[:at] + inserted + content[at + cut :])
    try:
        result = glmcore.load(tmp_path / "damaged.json")
    except ValueError as error:
        assert "damaged" in str(error) or "newer" in str(error)
    else:
        assert report(result) == report(glmcore.load(file))


def containers(value):
    if isinstance(value, dict | list) and value:
        yield value
        for item in value.values() if isinstance(value, dict) else value:
            yield from containers(item)


@settings(max_examples=400)
@given(st.sampled_from(FILES), st.randoms(use_true_random=False))
def test_a_rewritten_file_loads_or_raises_value_error(tmp_path, file, random):
    """Someone who edits a file can mend its checksum too."""
    document = json.loads(file.read_text())
    holder = random.choice(list(containers(document["result"])))
    key = random.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
    holder[key] = random.choice([None, -1, "os.system", [], {}, {"type": "eval"}, 10**30])
    canonical = json.dumps(document["result"], sort_keys=True).encode()
    (tmp_path / "edited.json").write_text(
        json.dumps(document | {"sha256": hashlib.sha256(canonical).hexdigest()})
    )
    try:
        assert type(glmcore.load(tmp_path / "edited.json")) is type(glmcore.load(file))
    except ValueError as error:
        assert "damaged" in str(error)
