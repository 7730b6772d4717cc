"""Handing data over to other tools."""
