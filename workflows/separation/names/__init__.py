"""Names for the talkers of finished recordings: known people's, and one for each person in a corpus."""
