"""The `labtomo` command. Nothing heavy is imported until a command needs it."""

from labtomo.cli.app import main

__all__ = ["main"]
