"""Whether one filter converges: from traces to errors, to the rule, and to its sentence."""
