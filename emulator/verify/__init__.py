"""The check of every pair, from the encoded labels. It needs no radio and no clock."""
