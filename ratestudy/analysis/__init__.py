"""From stored rows to summaries, exponents and intervals."""
