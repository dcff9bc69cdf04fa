"""What the Kriging searches share: data, models, the initial design, failures and the answer."""
