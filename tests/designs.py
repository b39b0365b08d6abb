from mpibvs.data.design.build import open_design


def read_design(*arguments, **keywords):
    with open_design(*arguments, **keywords) as reading:
        return reading.design
