"""Zip files: an Excel workbook, which is a zip file inside, or an archive of one text table.

The names of the members tell which, and the file is handed on to that format's reader.
"""

import zipfile

from mpibvs.data.tables.formats import Source, delimited, spool
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import ErrorCode, InputError


def read(source: Source) -> RawTable:
    name = source.name
    stack = source.stack
    archive = stack.enter_context(zipfile.ZipFile(source.path))
    members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
    if "[Content_Types].xml" in members:
        from mpibvs.data.tables.formats import excel

        return excel.read(source)
    if "mimetype" in members:
        raise InputError(
            f"{name} is an OpenDocument file, which cannot be read. Save the table as xlsx or CSV.",
            code=ErrorCode.DAMAGED,
        )
    if len(members) != 1:
        raise InputError(
            f"{name} is an archive of {len(members)} files ({listing(members)}). Unpack the table first.",
            code=ErrorCode.FILE,
        )
    member = stack.enter_context(archive.open(members[0]))
    return delimited.read(source._replace(path=spool(member, stack)))
