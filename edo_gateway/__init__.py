"""An authentication gateway. docs/python.md names the parts that programs may import."""
