"""Neural stand-ins for an expensive oracle, with their measured errors."""
