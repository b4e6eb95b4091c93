"""The joint problem with real delays: `delay-aware` and `mip`. docs/model.md has the models."""
