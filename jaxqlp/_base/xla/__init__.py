"""What suits each platform's compiler, libraries and range of numbers."""
