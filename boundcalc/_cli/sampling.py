"""The verbs for simulating, drawing and analysing samples."""

import click

VERBS: list[click.Command] = []
