"""Checks of the fitted law. Each turns a finding into a ``Doubt``."""
