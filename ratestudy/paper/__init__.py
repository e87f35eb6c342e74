"""The claims about the order in ε, with the rules that only they need."""
