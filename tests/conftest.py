import pytest
from distributed import Client, LocalCluster

import bellmanlp as bl


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        **options,
    )


@pytest.fixture(scope="session")
def client():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def archive(tmp_path):
    """The path of an archive of two small points."""
    bl.sweep(bl.Growth(n_k=65), {"beta": [0.9, 0.95]}, out=tmp_path / "runs.zarr")
    return tmp_path / "runs.zarr"


@pytest.fixture
def fused(monkeypatch):
    """Gives a `Model` the kernels that it would get if it were too large for tables."""
    monkeypatch.setattr("tasks.product.tabulated.ModelTables.fit", False)


@pytest.fixture
def compiled_tables(monkeypatch):
    """Compiles a `Model`'s functions, however few calls its tables take."""
    monkeypatch.setattr("tasks.product.factors.FEW_CALLS", 0)


@pytest.fixture(params=["compiled_tables", "fused"])
def either_evaluator(request):
    request.getfixturevalue(request.param)
