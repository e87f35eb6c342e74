"""Right and wrong smoothers, against each kind of reference, in studies and in checks."""

from functools import partial

import numpy as np

import ratestudy as rs
from ratestudy.check.causes import Kind
from tests.calibration.kinds import Autoregression
from tests.calibration.models import pick
from tests.calibration.scenarios import NO, YES
from tests.calibration.tally import Tally
from tests.calibration.trial import run
from tests.smoothers import BUGS, as_model, backward, exact

STUDIES = 12
PROPOSALS = 0, 2  # of the right smoothers. With none it only traces its ancestors


def draw(rng, index):
    """Return an autoregression, with a model of it and a reference. The four kinds take turns."""
    decay, push, noise = rng.uniform([0.5, 0.3, 0.5], [0.9, 1.0, 1.5])
    base = Autoregression(pick(rng, (3, 5, 8, 15)), decay, push, noise)
    kinds = [
        (as_model(base), "auto"),
        (base.model(), "particles"),
        (base.model(), partial(exact, base=base)),
        (as_model(base, law="student", dof=4), "auto"),
    ]
    return base, *kinds[index % len(kinds)]


def score_study(seed, index, folder):
    rng = np.random.default_rng([seed, index, 7])
    base, model, reference = draw(rng, index)
    smoother = partial(backward, base=base)
    methods = [{"name": smoother, "proposals": k, "label": f"right {k}"} for k in PROPOSALS]
    methods += [{"name": smoother, "bug": bug, "label": bug} for bug in BUGS]
    sweep = {"methods": methods, "particles": [64, 256, 1024], "paths": 32, "replicates": 4}
    study = rs.Study(seed=int(rng.integers(2**31)), model=model, reference=reference, sweep=sweep)
    tally = Tally()
    for row in run(study, folder).verdicts.query("claim == 'converges'").itertuples():
        is_due = row.verdict == (NO if row.method in BUGS else YES)
        note = f"{row.method} is {row.verdict}: {row.sentence}" * (not is_due)
        tally.count(("smoothers", "caught" if row.method in BUGS else "passed"), is_due, note)
        if row.method not in BUGS:
            tally.count(("false alarm", "studies", "smoothers"), row.verdict == NO)
    return f"{base.horizon} steps", tally


def score_wrong_check(seed, index):
    rng = np.random.default_rng([seed, index, 8])
    base, model, reference = draw(rng, index)
    bug = BUGS[index % len(BUGS)]
    smoother = partial(backward, base=base, bug=bug)
    check = rs.check_filter(smoother, model, reference=reference, seed=int(rng.integers(2**31)))
    note = f"smoother {index}, in {base}: {check.sentence} {check.causes}"
    tally = Tally()
    tally.count(
        ("wrong", "fails", "smoothers"), check.verdict != YES, note * (check.verdict == YES)
    )
    if check.verdict == NO:
        due = {Kind.FILTERED_AS_SMOOTHED} if bug == BUGS[0] else set()
        named = {cause.kind for cause in check._causes}
        tally.count(
            ("wrong", "false cause"), named - due, f"FALSE CAUSE {note}" * bool(named - due)
        )
        if due:
            tally.count(("wrong", "named"), due <= named, f"NOT NAMED {note}" * bool(due - named))
    return tally
