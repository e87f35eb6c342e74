"""Which reference was used, and how accurate it is, in a sentence."""

import math
from collections.abc import Sequence

from ratestudy.assess.accuracy import ReferenceRow
from ratestudy.check.words import TOO_COARSE, on_function, on_particles, on_solvers
from ratestudy.measures.trace import Scatter
from ratestudy.reference.protocol import ReferenceKind
from ratestudy.study.schema import Study


def on_reference(study: Study, rows: Sequence[ReferenceRow]) -> str:
    """Describe a study's reference. Where the rows differ, as at the values of `vary`, give the
    worst."""
    match study.reference_kind:
        case ReferenceKind.NONE:
            return (
                "Reference: none, since a variance needs none. So no filter is shown to be right."
            )
        case ReferenceKind.OWN:
            return on_function(study.reference.method)
        case ReferenceKind.EXACT:
            if not rows:  # as in a result that an earlier format stored without its raw rows
                return f"Reference: the exact filter, to a tolerance of {study.tolerance:.0e}."
            names = [name for row in rows for name in row.reference.split("; ")]
            return on_solvers(names, max(row.error for row in rows))
    particles, runs = study.reference_size
    if not rows:
        return f"Reference: a bootstrap filter with {particles:,} particles."
    mean = max(row.error for row in rows)
    likelihood = max(row.likelihood_error for row in rows)
    sentence = on_particles(runs, particles, Scatter(mean, math.nan, likelihood))
    return f"{sentence} {TOO_COARSE}." if any(row.refused for row in rows) else sentence
