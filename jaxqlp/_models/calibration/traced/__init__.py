"""A model traced for one kind of batch, and where its values come from."""
