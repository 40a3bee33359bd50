"""The model as one ensemble of voters: how it is specified, fitted, updated and stored."""
