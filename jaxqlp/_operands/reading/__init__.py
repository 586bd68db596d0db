"""From whatever holds a user's numbers to arrays."""
