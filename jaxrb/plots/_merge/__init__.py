"""Pictures of the highway merge, the only plots that know about cars."""
