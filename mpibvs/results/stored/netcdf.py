"""Result files: netCDF4 with named dimensions, plain JSON in attributes, and nothing that runs when it is read.

This module knows netCDF, and `files.py` knows what a result puts in it. A file is written beside its place, sealed with
a checksum, and only then moved there. So a failure leaves the old file, and damage is noticed on reading.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpibvs.errors import ErrorCode, InputError, MpibvsError
from mpibvs.results.stored.schema import FIRST_FORMAT_WITH, FORMAT, VARIABLES
from mpibvs.storage import is_intact, open_netcdf, replacing, seal

_LONGEST_UNCOMPRESSED = 1000  # entries; a round size below which compression saves next to nothing


class Content(NamedTuple):
    attributes: dict[str, Any]  # strings and numbers
    arrays: dict[str, np.ndarray]
    coordinates: dict[str, Any]  # the labels along each dimension


def dimensions_of(name: str, array: np.ndarray) -> tuple[str, ...]:
    return VARIABLES[name][0] if name in VARIABLES else tuple(f"{name}_{axis}" for axis in range(array.ndim))


def _add_dimension(dataset: Any, name: str, length: int, labels: Any) -> None:
    """`labels` are a list of names, an array of whole numbers, or None."""
    dataset.createDimension(name, length)
    if isinstance(labels, list):
        dataset.createVariable(name, str, (name,))[:] = np.array(labels, object)
    elif labels is not None:
        dataset.createVariable(name, "i8", (name,))[:] = np.array(labels, np.int64)


def _fill(dataset: Any, content: Content) -> None:
    needed = max((FIRST_FORMAT_WITH.get(name, 1) for name in content.arrays), default=1)
    dataset.setncatts({"mpibvs_format": needed, **content.attributes})
    for name, array in content.arrays.items():
        dimensions = dimensions_of(name, array)
        for dimension, length in zip(dimensions, array.shape, strict=True):
            if dimension not in dataset.dimensions:
                _add_dimension(dataset, dimension, length, content.coordinates.get(dimension))
        stored = array.view(np.int8) if array.dtype == bool else array
        variable = dataset.createVariable(
            name, stored.dtype, dimensions, zlib=array.size > _LONGEST_UNCOMPRESSED, complevel=1, fill_value=False
        )
        variable.long_name = VARIABLES[name][1] if name in VARIABLES else "part of an unfinished enumeration"
        if array.dtype == bool:
            variable.setncattr("dtype", "bool")  # xarray's convention
        if array.size:
            variable[...] = stored


def write(path: str | os.PathLike[str], content: Content) -> None:
    import netCDF4

    try:
        with replacing(path) as temporary:
            temporary.touch()  # HDF5 reports every failure to create a file as a lack of permission
            try:
                dataset = netCDF4.Dataset(temporary, "w", format="NETCDF4")
            except OSError:  # the file system may refuse HDF5's lock, which a file in memory does not take
                dataset = netCDF4.Dataset("result", "w", format="NETCDF4", memory=0)
            try:
                _fill(dataset, content)
            finally:
                image = dataset.close()
            if image is not None:
                temporary.write_bytes(image)
            seal(temporary)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise MpibvsError(
            f"Cannot write '{path}': {reason}. Check the folder and the space on its disk.", code=ErrorCode.FILE
        ) from None


def read(path: str | os.PathLike[str]) -> Content:
    file = Path(path).absolute()  # netCDF would take some relative names for addresses
    if not file.is_file():
        raise InputError(f"There is no result file '{path}'. Give one that was saved with --out.", code=ErrorCode.FILE)
    try:
        if is_intact(file) is False:
            raise ValueError
        with open_netcdf(file) as dataset:
            dataset.set_auto_maskandscale(False)
            attributes = {name: dataset.getncattr(name) for name in dataset.ncattrs()}
            version = int(attributes.pop("mpibvs_format"))
            arrays = {
                name: np.asarray(variable[...], bool if "dtype" in variable.ncattrs() else None)
                for name, variable in dataset.variables.items()
                if name not in dataset.dimensions
            }
            labels = {"candidate": dataset["candidate"][:].tolist()} if "candidate" in dataset.variables else {}
    except PermissionError:
        raise InputError(
            f"Cannot read '{path}': permission denied. Ask for read access to it.", code=ErrorCode.FILE
        ) from None
    except Exception:
        raise damaged(path) from None
    if version > FORMAT:
        raise InputError(
            f"'{path}' has format {version}, from a newer mpibvs. Upgrade to open it.", code=ErrorCode.DAMAGED
        )
    return Content(attributes, arrays, labels)


def damaged(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"'{path}' is damaged, cut short, or not a result of mpibvs. Move it away, and run the command that made it "
        "again.",
        code=ErrorCode.DAMAGED,
    )


def as_json(value: Any) -> str:
    return json.dumps(value, allow_nan=False, default=lambda item: item.item())
