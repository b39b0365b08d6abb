"""From the coefficients of a `Problem` back to those of the data, for a normal response.

A problem has no intercept and no --always columns, since those were projected out, and its columns and response have
unit length. Given its coefficients b, the intercept and all slopes in the data's units are

    offset + matrix @ b + sigma * noise_root @ z

where z are standard normal, and sigma is the error sd in the data's units. The last term bears only on the intercept
and the --always slopes.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.likelihoods.study import Study


class LinearMap(NamedTuple):
    offset: np.ndarray  # [coefficient]
    matrix: np.ndarray  # [coefficient, candidate column]


def to_data_units(study: Study) -> LinearMap:
    """The coefficients are in the order intercept, --always columns, candidate columns.

    `units.on_always` holds the slopes of each candidate column on the --always columns, and last those of the response.
    The response is last in `means` too.
    """
    units, means = study.units, study.design.means
    scale = units.response / units.columns
    slopes = np.vstack([-units.on_always[:, :-1] * scale, np.diag(scale)])
    slopes_offset = np.append(units.on_always[:, -1], np.zeros(len(scale)))

    # The fit passes through the means, which gives the intercept.
    offset = np.append(means[-1] - means[:-1] @ slopes_offset, slopes_offset)
    return LinearMap(offset, np.vstack([-means[:-1] @ slopes, slopes]))


def noise_root(study: Study) -> np.ndarray:
    """A square matrix, with a row for the intercept and for each --always column."""
    design = study.design
    n_always = len(design.always_columns)
    root = np.zeros((n_always + 1, n_always + 1))
    root[1:, 1:] = study.units.always_root
    root[0] = np.append(design.weight_sum**-0.5, -design.means[:n_always] @ root[1:, 1:])
    return root
