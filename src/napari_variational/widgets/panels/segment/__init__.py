"""The Segment panel and its parts."""
