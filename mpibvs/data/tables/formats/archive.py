"""Zip files: a workbook, or an archive of one table."""

import zipfile

from mpibvs.data.tables.formats import Source, delimited, spool
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import InputError


def read(source: Source) -> RawTable:
    name, stack = source.name, source.stack
    archive = stack.enter_context(zipfile.ZipFile(source.path))
    members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
    if "[Content_Types].xml" in members:
        from mpibvs.data.tables.formats import excel

        return excel.read(source)
    if "mimetype" in members:
        raise InputError(f"{name} is an OpenDocument file, which cannot be read. Save the table as xlsx or CSV.")
    if len(members) != 1:
        raise InputError(f"{name} is an archive of {len(members)} files ({listing(members)}). Unpack the table first.")
    return delimited.read(source._replace(path=spool(stack.enter_context(archive.open(members[0])), stack)))
