"""The parts that a search is handed: bounds, selection and proposals."""
