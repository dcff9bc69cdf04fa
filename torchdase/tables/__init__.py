"""Users' tables and arrays on their way in, and results on their way out."""
