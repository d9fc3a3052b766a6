"""The `lfi` command."""
