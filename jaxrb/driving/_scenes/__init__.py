"""What is driven through: roads, goals and traffic. It knows nothing of planning."""
