"""The diagnosis of a line of any plumbing, by one filter over its network."""
