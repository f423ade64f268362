"""The kinds of problem, each a `Problem` for the one engine."""
