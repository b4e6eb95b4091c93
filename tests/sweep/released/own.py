from rpwa_plugin.planning.dbc import solve  # noqa: F401
