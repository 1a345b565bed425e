"""What is wrong or weak in a block, in a surveyor's words."""
