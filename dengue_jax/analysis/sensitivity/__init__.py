"""How much outputs depend on parameters, and how much control reaches a target."""
