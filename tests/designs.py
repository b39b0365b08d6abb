"""Reading a table as an analysis does, with no analysis after it."""

from contextlib import contextmanager

from mpibvs.commands.plan import make_plan
from mpibvs.data.design.build import open_design
from mpibvs.data.wide.reading import read_wide


@contextmanager
def open_reading(data, formula=None, *, options=None, groups=None, **settings):
    """The other keywords are those of `sample`, which takes a wide table too."""
    given = {"formula": formula, "group": groups, **settings, **(vars(options) if options else {})}
    with open_design(data, make_plan("sample", given).request) as reading:
        yield reading


def read_design(*arguments, **keywords):
    with open_reading(*arguments, **keywords) as reading:
        return reading.design


def read_wide_table(*arguments, **keywords):
    with open_reading(*arguments, **keywords) as reading:
        return read_wide(reading)
