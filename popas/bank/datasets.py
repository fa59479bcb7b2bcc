"""The numbers in an HDF5 file that a simulation wrote. It stands here because only this package imports h5py."""

import os
from typing import Any

import h5py

from popas.problem.errors import Failure, suggest


def read_datasets(path: str | os.PathLike[str], key: str | None, *, limit: int) -> Any:
    """The dataset or attribute at `key`; for a group or the whole file, its numeric datasets by name."""
    # The writer has ended, and some cluster file systems have no locks.
    with h5py.File(path, "r", locking=False) as file:
        key = key or "/"
        if (item := file.get(key)) is None:
            owner, _, name = key.rpartition("/")
            if (parent := file.get(owner or "/")) is not None and name in parent.attrs:
                return parent.attrs[name]
            raise Failure(f"it has no {key!r}; {suggest(key.lstrip('/'), _numeric(file))}")
        datasets = _numeric(item) if isinstance(item, h5py.Group) else {key: item} if _is_numeric(item) else {}
        if not datasets:
            raise Failure(f"{key!r} holds no real numbers")
        if (size := sum(dataset.size for dataset in datasets.values())) > limit:
            raise Failure(f"{key!r} holds {size:,} numbers, and the limit is {limit:,}; pick fewer with key")
        return {name: dataset[()] for name, dataset in datasets.items()} if isinstance(item, h5py.Group) else item[()]


def _is_numeric(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and bool(item.size)


def _numeric(group: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    group.visititems(lambda name, item: found.update({name: item}) if _is_numeric(item) else None)
    return found
