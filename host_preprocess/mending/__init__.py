"""Revising `zones` labels after a change, so that nodes keep their ids and few labels differ."""
