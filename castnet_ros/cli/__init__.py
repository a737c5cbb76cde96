"""The castnet command."""
