"""The specrank command: one file a subcommand."""
