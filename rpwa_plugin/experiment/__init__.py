"""The stages in a row: network, measure, plan, deploy, load, results."""
