"""What a model says: its parameters, compartments, flows, forcing and interventions."""
