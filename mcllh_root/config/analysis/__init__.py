"""The analysis file, in YAML, TOML or JSON."""
