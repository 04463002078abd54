"""What a user's SQL asks for, as far as views are concerned. Nothing here changes a database."""

from ivm.statements.tokens import is_complete, split_script

__all__ = ["is_complete", "split_script"]
