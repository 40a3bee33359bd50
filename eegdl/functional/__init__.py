"""The maths of the layers and voters, as pure functions of tensors."""
