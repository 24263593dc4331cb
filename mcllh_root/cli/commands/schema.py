"""``mcllh schema``: the JSON Schema of the analysis file, for editors and validators."""

from __future__ import annotations

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing: the command has no options."""


def run(arguments: argparse.Namespace) -> int:
    """Print the schema."""
    from ...config.analysis.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
    return 0
