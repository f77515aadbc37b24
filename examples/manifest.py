# Freezes hoplabel's firmware into MicroPython, beside the port's usual modules. docs/manual/small-boards.md says how.
# ruff: noqa: F821
include("$(PORT_DIR)/boards/manifest.py")
package("node_runtime", base_path="..", opt=3)
