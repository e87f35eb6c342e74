"""The words for each claim, hypothesis and doubt, by the names that `assess/` and `paper/` use."""

from typing import NamedTuple

from ratestudy.check.rule import CAVEATS


class Statement(NamedTuple):
    """A claim in words: its title, its gist for a table, and its full statement."""

    name: str
    title: str
    gist: str
    in_full: str
    is_numbered: bool = True  # whether it goes by its number in the paper
    caveat: str = ""  # to be said wherever its verdict is shown


STATEMENTS = {
    statement.name: statement
    for statement in (
        Statement(
            "theorem-4-i",
            "Theorem 4(i)",
            "error ≲ ε^(-1/8)",
            "Where √ε·n ≥ Ξ, the RMS error and its increments are at most c·ε^(-1/8)·n^(-1/2): "
            "(12).",
        ),
        Statement(
            "theorem-4-ii",
            "Theorem 4(ii)",
            "error ≲ n^(-1/2)",
            "At fixed ε, the RMS error is at most c·n^(-1/2) at every time: (13).",
        ),
        Statement(
            "corollary-5-i",
            "Corollary 5(i)",
            "largest change in the error ≲ ε^(-1/8)",
            "Where √ε·n ≥ Ξ, the RMS of the largest increment of the error is at most "
            "c·ε^(-β)·n^(-1/2), for every β > 1/8: (14).",
        ),
        Statement(
            "corollary-5-ii",
            "Corollary 5(ii)",
            "largest error over time ≲ n^(-1/2)",
            "At fixed ε, the RMS of the largest error over time is at most c·n^(-1/2): (15).",
        ),
        Statement(
            "equation-2",
            "Equation (2) with a rate",
            "error ≲ ε^(1/8) where √ε·n is constant",
            "Equation (2) says that the normalised filter converges even where √ε·n stays "
            "constant. What is tested is that it does so at the rate ε^(1/8).",
            caveat="The paper never states a rate for Equation (2). Its (12) suggests ε^(1/8), but "
            "does not imply that for single test functions. The verdict is on that rate, and not "
            "on the convergence that (2) claims.",
        ),
        Statement(
            "lemma-3",
            "Lemma 3",
            "one observation changes a weight by ≲ √ε",
            "Each Lr norm of ρ is at most c·√ε.",
        ),
        Statement(
            "lemma-9",
            "Lemma 9",
            "the particles' mass has bounded moments",
            "Where √ε·n ≥ Ξ, the moments of the particles' mass are bounded.",
        ),
        Statement(
            "proposition-2",
            "Proposition 2",
            "no bias, and the stated variance",
            "Given Y, the error has mean zero, and the variance that (7) implies.",
        ),
        Statement(
            "quarter-rate",
            "Quarter rate",
            "error of order ε^(-1/4)·n^(-1/2)",
            "This project's own: the RMS error is of order ε^(-1/4)·n^(-1/2).",
            is_numbered=False,
        ),
        Statement(
            "exact-error",
            "Exact error",
            "the error has its computed size",
            "This project's own: the mean square error is V/n, with V from the pair recursion.",
            is_numbered=False,
        ),
        Statement(
            "unbiased",
            "Unbiased",
            "right on average, given the data",
            "Given the data, its likelihood, and its posterior weighted by that, are right on "
            "average.",
            is_numbered=False,
        ),
        Statement(
            "converges",
            "Converges",
            "its error falls with n, and no bias stays",
            "The runs on one data set share less and less of their error as n grows, and the "
            "typical error falls about like n^(-1/2) or faster.",
            is_numbered=False,
        ),
        Statement(
            "declared-order",
            "Declared order",
            "error has the method's own power of ε",
            "The RMS error is of order n^(-1/2) times the power of ε that the method declares.",
            is_numbered=False,
        ),
    )
}

HYPOTHESES = {
    "paper": "the paper's branching algorithm",
    "stable": "a stable signal with no drift",
    "bounded": "bounded sensors",
    "normal-noise": "observations in continuous time with normal noise",
    "homogeneous": "a signal in continuous time with constant noise",
    "simulated": "simulated paths",
    "brownian": "α = 2",
    "on-a-line": "d1 = 1",
    "has-order": "a method that declares its order",
    "smooth": "γ < -(d1/2 + 2α)",
    "has-reference": "a study that has a reference",
    "has-mass": "estimates of the unnormalised filter",
}

DECLARE_NORMALISED = "its clouds are normalised: declare that with `normalised = True`"
DOUBTS = {caveat.code: caveat.words for caveat in CAVEATS} | {
    "refused-reference": "the particle reference is refused, since its own runs do not agree",
    "partial": "the run is partial",
    "no-metric": "the study lacks the metric",
    "unpaired": "a bias cannot be told from noise with one run on a path",
    "degenerate": "the weights are degenerate: the likelihoods of runs on the same data differ by "
    "more than a factor of 2",
    "signs-of-bias": "there are signs of a bias",
    "blind-rows": "rows of format 1 lack the column wave_errors, and their cos x and sin x are "
    "blind in these units: run the study into a new folder",
    "few-runs": "the interval is too wide",
    "no-boundary": "the study has no line of power 0.5 on which √ε·n is at least Ξ",
    "off-boundary": "only a line of power 0.5, on which √ε·n is at least Ξ, can contradict it",
    "below-level": "too many cells have too small a √ε·n",
    "few-epsilons": "the ladder has too few points",
    "few-sizes": "the ladder has too few points",
    "not-finite": "the error is zero or infinite in some cell",
    "coarse-reference": "the reference's own error is too large a share of the filter's",
    "no-onset": "rows of format 1 do not say where the ε penalty sets in: run the study again, "
    "which keeps them and adds that",
    "no-branching": "the sensors are 0 wherever the signal was drawn, so nothing branches: move "
    "them to the signal",
    "before-onset": "at these ε too little of the paper's mean square error grows with 1/ε",
    "coarse-ladder": "the observations are too few or too strong for the slopes to have settled",
    "saturated": "there are too few particles: runs on the same data differ widely, or some fail",
    "drift": "the local slopes still drift",
    "transient": "the slopes could still be on their way to the claimed order",
    "slow-fall": "the fall is too slow to be seen",
    "heavy-tails": "a few paths carry the mean square error",
    "rare-families": "rare families carry the variance at these n",
    "many-steps": "every ε has too many observations for the exact variance",
    "old-variances": "rows of format 1 lack the column exact_mass_variance when d1 > 1: run the "
    "study into a new folder",
    "no-variances": "the exact variance is zero, or beyond the solver",
}
