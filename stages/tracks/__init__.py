"""Close microphones, one for each talker: removing the bleed between them, and who speaks when."""
