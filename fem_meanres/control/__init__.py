"""From transfer functions to control: models, sensitivities, phase reduction and closed loops."""
