"""The models that steer the search. `protocol` says what it asks of them."""
