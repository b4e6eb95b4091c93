"""Sizes past which an input is refused. docs/scenario.md states them."""

MAX_FILE_BYTES = 64 * 2**20
MAX_NODES = 10_000
MAX_LINKS = 100_000
MAX_LOADS = 500_000  # access points × types
MAX_NAME_LENGTH = 200
MAX_NESTING = 32
MAX_VALUES = 2_000_000  # in one file, with every YAML alias expanded
MAX_PROBLEMS = 100  # in one message
