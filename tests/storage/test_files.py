"""Writing is atomic, and a file that cannot be used is refused by name."""

import json
import os
import stat

import pytest
import sympy as sp

import ssdsl as ss
from ssdsl.limits import MAX_NESTING
from ssdsl.storage import files, save
from tests.storage.answers import document_of, loaded_from, reloaded
from tests.storage.kinds import KEPT

FIT = KEPT / "v1_fit_ml.json"
TEXT = FIT.read_text()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "cut short"),
        (TEXT[:200], "cut short"),
        ("\x80\x04\x95", "not JSON"),
        ("[1, 2]", "not a result"),
        (TEXT.replace('"version":1', '"version":99'), "version 99.*Upgrade"),
        (TEXT.replace('"version":1', '"version":"1"'), "no format version"),
        (TEXT.replace('"y":[', '"y":[1,'), "checksum"),
        (TEXT.replace('"y":[', '"y":[NaN,'), "NaN"),
        (TEXT.replace('"y":[', f'"y":[{"9" * 10_000},'), "damaged"),
        ("[" * 100_000, f"limit of {MAX_NESTING}"),
        ('["\\\\",' + "[" * 200, f"limit of {MAX_NESTING}"),
    ],
    ids=range(11),
)
def test_files_that_cannot_be_used(content, cause, tmp_path):
    (path := tmp_path / "bad.json").write_bytes(content.encode("latin-1"))
    with pytest.raises(ss.DataError, match=f"bad.json.*{cause}"):
        ss.load(path)


def test_a_file_may_be_indented_and_have_entries_that_this_release_does_not_know(tmp_path):
    path = tmp_path / "indented.json"
    path.write_text(json.dumps(json.loads(TEXT), indent=2, sort_keys=True), "utf-8-sig")
    assert ss.load(path).params.equals(ss.load(FIT).params)
    assert loaded_from(document_of(FIT) | {"remark": '"[' * 500}, tmp_path).converged


def test_the_order_of_the_parameters_does_not_matter(tmp_path):
    document = document_of(path := KEPT / "v1_fit_als.json")
    document["params"].reverse()
    document["estimation"]["cov"].reverse()
    fit, reordered = ss.load(path), loaded_from(document, tmp_path)
    assert reordered.params.equals(fit.params) and reordered.std_errors.equals(fit.std_errors)


def test_size_is_limited_both_ways(tmp_path, monkeypatch):
    fit = ss.load(FIT)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 100)
    with pytest.raises(ss.DataError, match="limit is 100"):
        ss.load(FIT)
    with pytest.raises(ss.SSDSLError, match="limit is 100"):
        fit.save(tmp_path / "fit.json")
    assert not os.listdir(tmp_path)


def test_paths_that_cannot_be_used(tmp_path):
    fit = ss.load(FIT)
    for use in (ss.load, fit.save):
        with pytest.raises(ss.SSDSLError, match="absent") as caught:
            use(tmp_path / "absent" / "fit.json")
        assert isinstance(caught.value, FileNotFoundError)
        with pytest.raises(ss.SSDSLError, match="not a file"):
            use(tmp_path)
        for path in (None, 1, "a\0b"):
            with pytest.raises(ss.SSDSLError, match="name of a file"):
                use(path)
    with pytest.raises(ss.SSDSLError, match="Only results"):
        save(fit.model, tmp_path / "model.json")


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()], ids=repr)
def test_a_failed_save_leaves_the_old_file_alone(failure, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    fit = ss.load(FIT)
    (path := tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        fit.save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["fit.json"]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_keeps_links_and_permissions(tmp_path):
    (target := tmp_path / "target.json").touch(0o600)
    (link := tmp_path / "link.json").symlink_to(target)
    ss.load(FIT).save(link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert ss.load(target).converged


def test_a_function_that_the_format_lacks_is_refused_when_saving(tmp_path):
    result = ss.MeasurementNoise(sp.sec(ss.Param("k"))).condition([1.0, 2.0], {"k": 1})
    with pytest.raises(ss.ModelError, match="uses sec"):
        result.save(tmp_path / "fit.json")
    assert not os.listdir(tmp_path)


def test_names_stay_text(tmp_path):
    name = f"é\\\"[{{');open({str(tmp_path / 'ran')!r},'w');('"
    model = ss.MeasurementNoise(sp.exp(ss.Param(name)), name=name)
    copy = reloaded(model.condition([1.0, 2.0], {name: 1}), tmp_path)
    assert copy.model.loglike([1.0], {name: 0}) == pytest.approx(-1.4189385332)
    assert os.listdir(tmp_path) == ["result.json"]
