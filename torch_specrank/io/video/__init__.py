"""Reading and writing video: files, live streams, and pictures in a row."""
