"""A URL is refused wherever a path is taken. The check is on text, so no host is contacted."""

from pathlib import Path

import pytest

import bellmanlp as bl
from bellmanlp._experiments.experiment_file import load_experiment
from bellmanlp._experiments.yaml_reader import load
from pipeline.cluster.spec import ClusterSpec
from pipeline.paths import as_path
from tests.commands import call
from tests.oracles import TINY_GRIDS

URL = "s3://bucket/x.zarr"
QUEUE = "kind: slurm\nmemory: 1GB\nwalltime: 1h\n"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STORE", "s3://bucket")


@pytest.mark.parametrize("form", [str, Path])
@pytest.mark.parametrize(
    "url",
    [
        *(URL, f" {URL}", f"./{URL}", f"simplecache::{URL}", f"zip://a::{URL}", URL.upper()),
        *("s3://", "gs://bucket", "file:///data/x", "git+ssh://host.invalid/x", "dbfs:/mnt/x"),
        *("$STORE/x.zarr", "simplecache::${STORE}/x.zarr", "s3://$NOT_SET/x.zarr"),
    ],
)
def test_a_url_is_refused_in_any_form(url, form):
    with pytest.raises(bl.InputError, match=r"^out: got a URL .*; give a path on this machine"):
        as_path("out", form(url))


@pytest.mark.parametrize("text", ["run-12:30/x", "a:b", "a::b/x", "C:/x", "runs/s3:/x", "/s3:/x"])
def test_other_names_with_colons_are_paths(text):
    assert as_path("out", text) == Path(text)


def test_a_password_in_a_url_is_not_repeated():
    with pytest.raises(bl.InputError, match="sftp://") as refusal:
        as_path("out", "sftp://me:secret@host.invalid/x")
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    "command",
    [
        *("init URL", "run URL", "run e.yaml --out URL", "run e.yaml --cluster URL"),
        *("submit e.yaml --cluster c.yaml --dry-run --out URL", "paper --quick --out URL"),
        *("show URL", "status URL", "cancel URL", "verify URL", "reproduce URL", "report URL"),
        *("export a --out URL", "report a --out URL", "prune URL e.yaml"),
        *("merge a URL --out b", "merge a --out URL"),
    ],
)
def test_every_command_refuses_a_url_and_creates_nothing(tmp_path, command):
    Path("e.yaml").write_text("model: {kind: growth, n_k: 9}")
    Path("c.yaml").write_text(QUEUE)
    done = call(*command.replace("URL", URL).split())
    assert done.returncode == 2 and "got a URL (s3://...)" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.yaml", "e.yaml"]


def test_python_refuses_a_url_and_creates_nothing(tmp_path):
    with pytest.raises(bl.InputError, match="out: got a URL"):
        bl.sweep(bl.Growth(n_k=9), {}, out=URL)
    with pytest.raises(bl.InputError, match="path: got a URL"):
        bl.open_archive(URL)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("model", "field"),
    [
        ("kind: python, file: s3://bucket/m.py", "model.file"),
        ("kind: mdp, file: $STORE/m.npz", "model.file"),
        ("kind: growth, z: {file: s3://bucket/z.csv}", "model.z: file"),
    ],
)
def test_an_experiment_file_names_the_field_that_holds_a_url(model, field):
    Path("e.yaml").write_text(f"model: {{{model}}}")
    with pytest.raises(bl.InputError, match=f"{field}: got a URL"):
        load_experiment(Path("e.yaml"))


@pytest.mark.parametrize(
    ("content", "field"),
    [
        (QUEUE + "log_directory: s3://bucket/logs", "log_directory"),
        (QUEUE + "log_directory: $STORE/logs", "log_directory"),
        (QUEUE + "python: s3://bucket/python", "python"),
        (QUEUE + "tls: {ca: s3://bucket/ca.pem, cert: c, key: k}", "tls.ca"),
        ("kind: existing\nscheduler_file: s3://bucket/s.json", "scheduler_file"),
    ],
)
def test_a_cluster_file_names_the_field_that_holds_a_url(content, field):
    Path("c.yaml").write_text(content)
    with pytest.raises(bl.InputError, match=f"{field}: got a URL"):
        load(Path("c.yaml"), ClusterSpec)


@TINY_GRIDS
def test_an_archive_in_a_folder_named_like_a_url_opens_by_its_absolute_path(tmp_path):
    bl.sweep(bl.Growth(n_k=9), {}, out=tmp_path / URL)
    done = call("show", URL)
    assert (
        done.returncode == 2 and f"absolute path, which starts with {tmp_path}/s3:/" in done.stderr
    )
    assert len(bl.open_archive(tmp_path / URL).table()) == 1
