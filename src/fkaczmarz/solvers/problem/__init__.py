"""What is to be solved: the settings, the memory plan, the scaled system and its fingerprint."""
