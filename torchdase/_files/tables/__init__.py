"""Tables as people and their programs save them: from bytes to what each row and column is."""
