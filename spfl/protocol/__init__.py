"""What server and devices say to each other, and how it is put into bytes."""
