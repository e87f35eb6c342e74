"""A user's own observation records: reading, simulating and filtering them."""
