"""The `aerobundle` command. Each command is one file, and imports what it needs when it runs."""

from bundle.cli.app import main

__all__ = ["main"]
