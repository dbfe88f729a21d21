"""[fleet]: the failures of units in service."""
