"""Every kind of input becomes one block product."""
