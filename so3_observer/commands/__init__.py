"""One module a subcommand of `so3-observer`, with its own arguments."""
