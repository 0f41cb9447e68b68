"""Drawing. It imports nothing that it draws, so the results can have plot methods."""
