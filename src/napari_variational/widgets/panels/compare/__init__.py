"""The Compare algorithms panel and its parts."""
