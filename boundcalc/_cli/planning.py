"""The verbs for choosing a design and a sample size."""

import click

VERBS: list[click.Command] = []
