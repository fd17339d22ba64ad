"""A Dask cluster on this machine."""

from contextlib import contextmanager

import pytest


@contextmanager
def dask_executor(folder):
    """Yield the executor of two one-thread workers, which listen only on the loopback address."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder,
    )
    with cluster, distributed.Client(cluster) as client:
        yield client.get_executor()
