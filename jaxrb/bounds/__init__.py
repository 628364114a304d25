"""Bounds on risks over boxes: from Lipschitz constants, or proved from the simulator."""
