"""`rpwa mn-plugin`."""


def mn_plugin() -> None:
    """Print the path to give to `mn --custom`."""
    from rpwa_plugin.cli.mn.custom_file import custom_file

    print(custom_file())
