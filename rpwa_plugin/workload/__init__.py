"""The apps, and the load that is offered to them."""
