"""Faster forms of the phases, and the rules that choose them. No idea of the search is here."""
