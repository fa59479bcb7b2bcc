"""What the direct searches share: asking for points, poll directions, and how a run ends."""
