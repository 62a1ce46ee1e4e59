"""Studies of many participants: their recordings, their weights, and how conditions or groups differ."""
