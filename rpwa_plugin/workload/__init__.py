"""The built-in app and the load that is offered to it."""
