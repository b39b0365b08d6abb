"""What a binomial or Poisson response adds to an analysis: the reason for a failed fit, and its notes."""

import numpy as np

from mpibvs.errors import FailedFit, InputError
from mpibvs.likelihoods.glm.separation import separation_by, unbounded_in, unbounded_note
from mpibvs.likelihoods.study import INTERCEPT, Study
from mpibvs.model.reduction import listed
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.residuals import add_calibration

_LEADING = 20  # models that are searched for unbounded coefficients, where none were averaged


def explain(fault: FailedFit, study: Study) -> InputError:
    (separated, columns), design = fault.args, study.design
    if separated and columns:
        return separation_by(study.problem, design, columns)
    return InputError(
        f"The fit of the model with {listed(design.columns[j] for j in columns) or 'no candidate'} did not converge, "
        "so there is no answer, and no flag cures that. Look in those terms for nearly dependent columns and for "
        "extreme values."
    )


def finish_fits(found: Estimates) -> None:
    study = found.study
    if "coefficient_mean" in found.arrays:
        unbounded = np.isnan(found.arrays["coefficient_mean"])
    else:
        unbounded = unbounded_in(study.problem, found.arrays["top_included"][:_LEADING], study.problem.max_columns)
        unbounded |= study.unbounded_alone
    names = np.array(study.coefficient_names, object)
    found.facts["unbounded"] = names[unbounded].tolist()
    told = study.unbounded_alone | ((names == INTERCEPT) & study.unbounded_alone.any())
    further = names[unbounded & ~told].tolist()
    if further and told.any():
        found.notes.append(
            f"Larger models separate more rows, and give no finite estimate of {listed(further)} either."
        )
    elif further:
        found.notes.append(unbounded_note(further))
    add_calibration(found)
