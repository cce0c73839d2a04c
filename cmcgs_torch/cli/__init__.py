"""The `cmcgs` command."""
