"""The verbs for closed forms, derivations and claims."""

import click

VERBS: list[click.Command] = []
