"""From exponents to verdicts: the claims, their tests, doubts, advice and findings."""
