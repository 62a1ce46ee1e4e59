"""The isdg-opt command."""
