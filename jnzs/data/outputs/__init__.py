"""A plant from a log of its inputs and outputs, where the states are not measured."""
