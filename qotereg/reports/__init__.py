"""What each summary and figure says, given the numbers."""
