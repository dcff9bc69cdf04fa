"""A study's runs, in its file and in memory."""
