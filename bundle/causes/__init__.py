"""What is wrong or weak in a block, in the user's words."""
