"""Compile for an H100 and a TPU v5e with neither present, and check a real accelerator."""
