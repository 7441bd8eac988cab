"""`bellmanlp export`: the table or the states as CSV, Stata or NetCDF; or the archive as a zip."""

import os
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas

from bellmanlp._results import tables
from bellmanlp._results.archive import Archive
from bellmanlp._results.frames import Table
from pipeline.sweep.storage_errors import storage_errors
from tasks.arrays import batches
from tasks.errors import BellmanWarning, InputError, warn
from tasks.threads import memory_limit


def _states(archive: Archive) -> Iterator[pandas.DataFrame]:
    """Yield a row for each state of each current point, a batch at a time."""
    rows = tables.current(archive._rows)
    keys = tables.distinguishing_inputs(rows)
    for row in rows:
        if row["status"] == "failed" and row["id"] not in archive._damaged:
            continue
        if (data := archive._dataset(row["id"])) is None:
            continue
        shape, inputs = data["value"].shape, tables.inputs(row)
        named = {f"param_{k}" if k in data else k: tables.cell(inputs.get(k)) for k in keys}
        for part in batches(0, data["value"].size):
            index = np.unravel_index(range(part.start, part.stop), shape)
            at = dict(zip(data["value"].dims, index, strict=True))
            columns = {n: v.values[at[v.dims[0]]] for n, v in data.coords.items()}
            columns |= {n: v.values.reshape(-1)[part] for n, v in data.data_vars.items()}
            point = {"point_id" if "id" in columns else "id": row["id"]}
            yield pandas.DataFrame({**point, **named, **columns})


def _csv(archive: Archive, out: Path, states: bool) -> None:
    with open(out, "w", encoding="utf-8", newline="") as file:
        if not states:
            file.write(tables.as_csv(archive._rows))
        names: list[str] = []
        # A point that can end has no ergodic distribution, though others of its model may.
        arrays = (
            archive._records[row["id"]].get("arrays", ()) for row in tables.solved(archive._rows)
        )
        optional = ["ergodic"] * (states and any("ergodic" in each for each in arrays))
        for frame in _states(archive) if states else ():
            if names and (new := set(frame.columns) - set(names)):
                raise InputError(
                    f"--states: only some points have {new.pop()!r}; export one model's archive"
                )
            header, names = not names, names or [*dict.fromkeys([*frame.columns, *optional])]
            lines = frame.reindex(columns=names).astype(object).where(pandas.notna, None)
            tables.write_csv(file, [names] * header + lines.to_numpy().tolist())


def _stata(archive: Archive, out: Path, states: bool) -> None:
    frames, size = [], 0
    for frame in _states(archive) if states else [archive.table()]:
        frames.append(frame)
        if (size := size + 16 * frame.size) > memory_limit() / 4:
            raise InputError(
                "--states: a Stata file is built in memory, and this is too large; use .nc"
            )
    table = Table(pandas.concat(frames) if frames else None)
    for name, column in table.select_dtypes("floating").items():
        if np.isinf(column).any():  # Stata has no infinity, and a missing value would hide it
            table[name] = column.map(str)
    table.to_stata(out, write_index=False)


def _netcdf(archive: Archive, out: Path, states: bool) -> None:
    data = archive.to_xarray()
    # A slash would make a group.
    data = data.rename({name: str(name).replace("/", "_") for name in data.variables})
    data.to_netcdf(out, engine="h5netcdf")


def _zip(archive: Archive, out: Path, states: bool) -> None:
    with storage_errors(), zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        for name, content in archive._reader.everything():
            file.writestr(name, content)


_WRITERS = {".csv": _csv, ".dta": _stata, ".nc": _netcdf, ".zip": _zip}


def export(path: Path, out: Path, states: bool, run_code: bool = False) -> None:
    """Write an archive to `out`, in the format of its suffix. It appears whole, or not at all.

    With `states`, a CSV or Stata file has a row for each state in place of one for each point.
    """
    if (write := _WRITERS.get(out.suffix.lower())) is None:
        raise InputError(f"--out: {out.name} names no format; end it in {', '.join(_WRITERS)}")
    archive = Archive(path, run_code=run_code)
    if out.resolve().is_relative_to(archive.path.resolve()) or out.is_dir():
        raise InputError(f"--out: {out} is a folder, or part of the archive; choose another path")
    temporary = out.with_name(f".{uuid.uuid4().hex}{out.suffix}")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(record=True) as caught:  # so as to say each thing once
            warnings.simplefilter("always", BellmanWarning)
            write(archive, temporary, states)
        temporary.replace(out)
    except OSError as error:
        raise InputError(f"--out: cannot write {out} ({error.strerror or error})") from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
    notes = [*archive._table_warnings(), *(str(warning.message) for warning in caught)]
    if failed := sum(row["status"] == "failed" for row in tables.current(archive._rows)):
        notes.append(f"{failed} point(s) failed, and have no results; `bellmanlp show` says why")
    warn(dict.fromkeys(notes))
